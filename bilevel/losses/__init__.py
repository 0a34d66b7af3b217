"""The user's losses as functions of plain tensors, and what surrounds each call."""
