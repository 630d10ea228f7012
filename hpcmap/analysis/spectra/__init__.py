"""`hpcmap spectra`: the power spectra of a result."""
