"""The parts of `own_tasks.py`: its tasks (rows), its training methods (arms), and the report."""
