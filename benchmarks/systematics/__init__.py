"""Checks on simulations of `hpcmap spectra` and `hpcmap identify`; see docs/analysis.md."""
