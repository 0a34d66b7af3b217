"""Products with the curvature, its spectrum and its sketches."""
