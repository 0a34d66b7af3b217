"""PPO's models: how observations are read, the networks, and the distributions over actions.

Stored policies name these classes by module, so they cannot move.
"""
