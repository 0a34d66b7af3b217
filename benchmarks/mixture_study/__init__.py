"""The parts of `benchmarks/mixtures.py`."""
