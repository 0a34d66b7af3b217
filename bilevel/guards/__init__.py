"""Checks that the gradient follows the user's losses, run after an outer step."""
