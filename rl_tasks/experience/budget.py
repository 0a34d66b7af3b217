"""How much a run may play, in steps or in episodes, and how much it has."""

import math
from dataclasses import dataclass


@dataclass
class Budget:
    """Shared by all the fleets of a run. It has one of the two limits."""

    step_limit: int | None = None
    episode_limit: int | None = None
    steps: int = 0
    episodes: int = 0
    """How many have finished."""
    begun: int = 0
    """How many have ever begun, which numbers them."""
    under_way: int = 0

    @property
    def spent(self) -> float:
        """The share, from 0 to 1."""
        if self.step_limit is not None:
            return min(self.steps / self.step_limit, 1.0)
        return min(self.episodes / (self.episode_limit or 1), 1.0)

    @property
    def done(self) -> bool:
        return self.spent == 1

    @property
    def steps_left(self) -> float:
        return math.inf if self.step_limit is None else self.step_limit - self.steps

    @property
    def has_room(self) -> bool:
        """Whether an episode may begin. Taking the first few to finish would favour short ones."""
        return self.episode_limit is None or self.episodes + self.under_way < self.episode_limit

    @property
    def expected_steps(self) -> float:
        """In the whole run, if episodes stay as long as they have been."""
        if self.step_limit is not None:
            return self.step_limit
        return (self.episode_limit or 0) * self.steps / max(self.episodes, 1)
