"""PPO: the agent, its critic, and the collection of rollouts from several environments."""
