"""What a policy is made of: normalisers, networks, and distributions over actions.

Stored policies name these classes by module, so they cannot move.
"""
