"""The parts of `long_runs.py`."""
