"""From the user's modules and loaders to the tensors and closures that solvers see."""
