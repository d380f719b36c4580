"""From samples to one Gram matrix for each mode, in float64, a batch at a time."""
