"""`check`, which compares a hypergradient with finite differences and says what to change."""
