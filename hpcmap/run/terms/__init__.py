"""Fitting the terms in time: the pass that holds the samples, and the order of the solves."""
