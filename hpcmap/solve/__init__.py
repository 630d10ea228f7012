"""From sums to Stokes parameters and leakage terms."""
