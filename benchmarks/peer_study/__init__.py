"""The studies of `peers.py`, one a file. Each yields `TableRow`s."""
