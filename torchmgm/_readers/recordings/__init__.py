"""EEG and MEG, in files and as MNE's objects."""
