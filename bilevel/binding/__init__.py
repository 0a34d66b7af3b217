"""A `Problem` turned into the tensors and closures that solvers take."""
