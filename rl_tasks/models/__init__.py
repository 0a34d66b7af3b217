"""The parts of PPO's agent: observation encoders, networks, and distributions over actions.

Pickled policies name these classes and their attributes, so a move needs a line in `old_pickles`.
"""
