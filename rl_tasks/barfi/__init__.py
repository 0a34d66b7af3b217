"""BARFI: the learned reward, the two losses and the cycle that joins them."""
