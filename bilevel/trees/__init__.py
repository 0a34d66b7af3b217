"""Find the tensors in the user's containers and modules, and make copies with other tensors."""
