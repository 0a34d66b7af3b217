"""PPO: the agent, its actor and critic, and the collection of rollouts."""
