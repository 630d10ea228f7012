"""What knows nothing of map-making: the ranks, the machine, and whole files."""
