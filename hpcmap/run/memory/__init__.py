"""What a run needs of each rank's memory, and how the cap is divided."""
