"""One map-making run: its order of work, memory, progress and checkpoints."""
