"""Tuning a training recipe by its hypergradient, beside Optuna."""
