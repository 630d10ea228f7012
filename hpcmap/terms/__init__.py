"""Terms in time, fitted jointly with the sky and the leakage. docs/destriping.md has the method."""
