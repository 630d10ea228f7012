"""hpcmap's own HDF5 format, as docs/input.md describes it."""
