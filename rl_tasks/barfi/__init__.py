"""BARFI around PPO: the learned reward, the two losses, and the race among starts."""
