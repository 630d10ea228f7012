"""`hpcmap identify`: the faults of each pair, from its leakage maps."""
