"""What all the agents of one run share: the task, its spaces and the budget."""

from copy import copy
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from rl_tasks.experience.budget import Budget
from rl_tasks.experience.fleet import Fleet
from rl_tasks.experience.lanes import Copies
from rl_tasks.experience.rollouts import Scorer
from rl_tasks.experience.vector_lanes import VectorLanes
from rl_tasks.models.actions import Actions
from rl_tasks.models.devices import Device
from rl_tasks.models.observations import Observations
from rl_tasks.models.statistics import Statistics
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import Task, spaces_of

EPISODES_A_LANE, STEPS_A_LANE = 16, 2048
"""A small budget gets fewer lanes, so that each has this much and its episodes show progress."""


class Arena:
    def __init__(
        self,
        task: Task,
        settings: TrainingSettings,
        budget: Budget,
        rng: np.random.Generator,
        env: Any = None,
        device: Device = None,
    ) -> None:
        """`env` is one of the task's, to be looked at and closed."""
        self.task, self.settings, self.budget, self.rng = task, settings, budget, rng
        self.device = device
        self._fleets: list[Fleet] = []
        env = task.make_env() if env is None else env
        self._vector = env.num_envs if isinstance(env, VectorEnv) else 0
        self.has_one_env = False
        """Whether the task's function returns one object again and again: so there is one lane."""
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

    def new_fleet(self, lanes: int | None = None, frozen: Statistics | None = None) -> Fleet:
        """Its environments are made when it first plays. `frozen` fixes their statistics."""
        budget, task = self.budget, self.task
        room = (budget.step_limit or 0) // STEPS_A_LANE + (
            budget.episode_limit or 0
        ) // EPISODES_A_LANE
        size = 1 if self.has_one_env else min(self.settings.envs, lanes or room or 1)
        kind = VectorLanes if self._vector else Copies
        fleet = Fleet(
            kind(task, self.actions, self._vector or size, frozen),
            self.observations,
            self.actions,
            Scorer(task),
            self.settings.aux_scale,
            budget,
            self.rng,
        )
        self._fleets.append(fleet)
        return fleet

    def apart(self, budget: Budget, rng: np.random.Generator) -> "Arena":
        """The same task, for play that leaves the run alone."""
        arena = copy(self)
        arena.budget, arena.rng, arena._fleets = budget, rng, []
        return arena

    def close(self) -> None:
        """Close every environment. A fleet that plays again continues where it was."""
        for fleet in self._fleets:
            fleet.lanes.close()
