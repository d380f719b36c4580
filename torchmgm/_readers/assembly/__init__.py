"""The one road from labelled blocks to trials, so that a rule holds for every format."""
