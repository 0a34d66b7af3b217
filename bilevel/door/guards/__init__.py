"""Tests, made once for a problem, that its derivatives are those of the user's own loop."""
