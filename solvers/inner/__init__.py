"""The inner problem, and the optimisers that solve it."""
