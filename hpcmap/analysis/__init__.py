"""What can be learnt from a result: power spectra, each pair's faults, and a report."""
