"""Whether the model fits the data, and if not, why. docs/checks.md describes the checks."""
