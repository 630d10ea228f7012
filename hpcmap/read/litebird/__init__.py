"""Observation files written by litebird_sim 0.14 or later."""
