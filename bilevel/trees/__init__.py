"""The tensors inside the user's containers and modules, and copies that hold others."""
