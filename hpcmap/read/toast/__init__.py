"""Observation files written by TOAST 3, format versions 0 to 2."""
