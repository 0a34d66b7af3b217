"""The replay learner: BARFI as Gupta et al. (2023) published it, with their baselines.

The policy learns by REINFORCE from whole, replayed episodes. Published results and stored runs
depend on this package, so it gets fixes and no new features. It shares no code with `ppo`.
"""
