"""A task with the features and the fast rollout that it may have."""

from collections.abc import Callable
from dataclasses import dataclass

from rl_tasks.experience.rollouts import Rollout
from rl_tasks.features import Features
from rl_tasks.task import Task


@dataclass(frozen=True)
class Entry:
    """A task, with what the library knows about it beyond its spaces."""

    task: Task
    name: str = "own"
    episodes: int = 500
    features: Callable[[], Features] | None = None
    fast_rollout: Rollout | None = None
    hidden: int = 0
    action_std: float | None = None

    @property
    def environment(self) -> str:
        return self.name.partition("-")[0]
