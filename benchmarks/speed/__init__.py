"""Speed, memory and scaling. Run `python -m benchmarks.speed --help` in the checkout."""
