"""Optuna's search over the settings that have no gradient."""
