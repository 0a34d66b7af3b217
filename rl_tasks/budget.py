"""The limit on a run's steps or episodes, and the count of what the run has played."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass
class Budget:
    """All the collectors of a run share one budget. Only one of the two limits is set."""

    step_limit: int | None = None
    episode_limit: int | None = None
    steps: int = 0
    episodes: int = 0
    """The number of finished episodes."""
    begun: int = 0
    """The number of episodes ever begun. It serves as the number of the next one."""
    under_way: int = 0
    """The number of episodes that have begun and have not yet ended or been dropped."""

    @property
    def spent(self) -> float:
        """The share of the budget that is used up, from 0 to 1."""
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
        """Whether another episode may begin.

        No more may begin than the limit: keeping only the first to finish would favour short ones.
        """
        return self.episode_limit is None or self.episodes + self.under_way < self.episode_limit

    @property
    def expected_steps(self) -> float:
        """The steps of the whole run, if episodes keep their mean length so far."""
        if self.step_limit is not None:
            return self.step_limit
        return (self.episode_limit or 0) * self.steps / max(self.episodes, 1)


class FinishedEpisode(NamedTuple):
    """The summary of an episode that has ended."""

    number: int
    totals: list[float]
    """The undiscounted return of the primary reward, then of each heuristic."""
    length: int
    step: int
    """The number of steps that the whole run had taken when the episode ended."""
