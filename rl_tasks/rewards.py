"""Where stored pickles of `Run.reward` look for these two classes."""

from rl_tasks.barfi.replay.rewards import Alignment, Blend

__all__ = ["Alignment", "Blend"]
