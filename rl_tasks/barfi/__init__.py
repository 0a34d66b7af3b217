"""BARFI on PPO: the learned reward, its two losses, its update, and the choice among candidates."""
