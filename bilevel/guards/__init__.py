"""Checks that autograd's derivatives of the user's losses are right, run after an outer step."""
