"""`check`: a hypergradient held against finite differences."""
