"""The user's losses as functions of plain tensors, and the monitoring of their calls."""
