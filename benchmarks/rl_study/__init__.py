"""The cases, runs and pictures of `paper_results.py` and `own_tasks.py`."""
