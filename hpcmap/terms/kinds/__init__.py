"""The columns of F: one file for each kind of term."""
