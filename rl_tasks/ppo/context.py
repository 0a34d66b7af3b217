"""What all the PPO agents of one run share: the task, its spaces, the settings and the budget."""

from copy import copy
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from rl_tasks.budget import Budget
from rl_tasks.devices import Device
from rl_tasks.models.actions import Actions
from rl_tasks.models.observations import Observations
from rl_tasks.ppo.collector import RolloutCollector
from rl_tasks.ppo.gymnasium_vec_env import GymnasiumVecEnv
from rl_tasks.ppo.vec_env import EnvCopies
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import Scorer, Task, spaces_of
from rl_tasks.wrapper_statistics import Statistics

EPISODES_PER_ENV, STEPS_PER_ENV = 16, 2048
"""A small budget gets fewer environments, so that each has this much to play and its episodes show
progress."""


class RunContext:
    """Holds what a run's agents share, and makes and closes their rollout collectors."""

    def __init__(
        self,
        task: Task,
        settings: TrainingSettings,
        budget: Budget,
        rng: np.random.Generator,
        env: Any = None,
        device: Device = None,
    ) -> None:
        """`env` is an environment of the task. It is only inspected, and then closed."""
        self.task, self.settings, self.budget, self.rng = task, settings, budget, rng
        self.device = device
        self._collectors: list[RolloutCollector] = []
        env = task.make_env() if env is None else env
        self._vector = env.num_envs if isinstance(env, VectorEnv) else 0
        self.has_one_env = False
        """Whether the task's function always returns the same object, so there are no copies."""
        try:
            observation_space, action_space = spaces_of(env)
            self.observations, self.actions = Observations(observation_space), Actions(action_space)
            if not self._vector and callable(task.env) and settings.envs > 1:
                another = task.make_env()
                self.has_one_env = another.unwrapped is env.unwrapped
                if not self.has_one_env:
                    another.close()
        finally:
            if not self.has_one_env:
                env.close()

    def new_collector(
        self, envs: int | None = None, frozen: Statistics | None = None
    ) -> RolloutCollector:
        """Make a collector, which opens its environments when it first plays.

        `frozen` gives fixed statistics to the environments' normalising wrappers.
        """
        budget, task = self.budget, self.task
        affordable = (budget.step_limit or 0) // STEPS_PER_ENV
        affordable += (budget.episode_limit or 0) // EPISODES_PER_ENV
        size = 1 if self.has_one_env else min(self.settings.envs, envs or affordable or 1)
        kind = GymnasiumVecEnv if self._vector else EnvCopies
        collector = RolloutCollector(
            kind(task, self.actions, self._vector or size, frozen),
            self.observations,
            self.actions,
            Scorer(task),
            self.settings.aux_scale,
            budget,
            self.rng,
        )
        self._collectors.append(collector)
        return collector

    def fork(self, budget: Budget, rng: np.random.Generator) -> "RunContext":
        """Return a copy with its own budget, generator and collectors, for play outside the run."""
        context = copy(self)
        context.budget, context.rng, context._collectors = budget, rng, []
        return context

    def close(self) -> None:
        """Close every environment. A collector that plays again continues where it was."""
        for collector in self._collectors:
            collector.envs.close()
