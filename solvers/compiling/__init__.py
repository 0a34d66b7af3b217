"""Curvature products as machine code, for the `compile` setting."""
