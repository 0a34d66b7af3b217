"""The studies of `minibatch.py`."""
