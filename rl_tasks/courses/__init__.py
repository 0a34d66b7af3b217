"""PPO and the replay learner behind one interface: advance, save, close, give the result."""
