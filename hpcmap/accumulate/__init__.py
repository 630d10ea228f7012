"""From samples to each pixel's normal-equation sums."""
