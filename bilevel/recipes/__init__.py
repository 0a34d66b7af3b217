"""The user's own optimiser, scheduler and settings, read into tensors and closures."""
