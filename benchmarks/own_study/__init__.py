"""The parts of `own_tasks.py`: its rows, the ways to train on them, and the report."""
