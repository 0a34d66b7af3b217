"""The cases, runs and plots of `paper_results.py`."""
