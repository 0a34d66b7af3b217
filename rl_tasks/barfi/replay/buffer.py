"""The episodes that the inner level learns from."""

import numpy as np

from rl_tasks.experience.episodes import Episode

EPISODES_WITH_FEATURES = 200
"""The latest so many keep theirs. On CartPole, features are 64 times the observations' size."""


class Replay:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.episodes: list[Episode] = []
        """The warm-up's are all kept until it ends, whatever the capacity."""

    def add(self, episodes: list[Episode]) -> None:
        self.episodes = [*self.episodes, *episodes][-self.capacity :]
        for episode in self.episodes[:-EPISODES_WITH_FEATURES]:
            episode.forget_features()

    def sample(self, rng: np.random.Generator, count: int) -> list[Episode]:
        return [self.episodes[index] for index in rng.integers(len(self.episodes), size=count)]
