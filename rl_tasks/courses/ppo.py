"""A run of PPO, on a fixed reward or under BARFI."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import bilevel
from rl_tasks.barfi.cycle import Barfi
from rl_tasks.courses.base import Course, Finished, Learned
from rl_tasks.experience.arena import Arena
from rl_tasks.experience.budget import Budget
from rl_tasks.experience.entry import Entry
from rl_tasks.experience.steps import Outcome
from rl_tasks.learners.fixed_reward import FixedReward
from rl_tasks.models.devices import Device
from rl_tasks.models.statistics import Statistics
from rl_tasks.models.trained import NeuralPolicy
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import AnyEnv

PPO_METHODS = ("ppo-naive", "ppo-primary")


class PpoCourse(Course):
    def __init__(
        self,
        entry: Entry,
        env: AnyEnv,
        method: str,
        settings: TrainingSettings,
        solver: Any,
        budget: Budget,
        rng: np.random.Generator,
        device: Device,
    ) -> None:
        self.budget, self._pools = budget, ThreadpoolController()
        task = replace(entry.task, aux_reward=None) if method == "ppo-primary" else entry.task
        self.arena = Arena(task, settings, budget, rng, env, device)
        with self._on_one_thread():
            self.learner: Any = (
                Barfi(self.arena, solver)
                if method == "barfi"
                else FixedReward(self.arena, settings, rng)
            )

    @property
    def diverged(self) -> bool:
        return isinstance(self.learner, Barfi) and self.learner.leader.diverged

    def advance(self) -> Finished:
        with self._on_one_thread():
            return self.learner.advance()

    def problem(self) -> bilevel.Problem:
        return self.learner.problem()

    def learned(self) -> Learned:
        learner, statistics = self.learner, self.learner.fleet.lanes.statistics()
        policy = NeuralPolicy(
            *deepcopy((learner.agent.actor, learner.agent.normaliser)), statistics
        )
        play = partial(_play, self.arena.apart(Budget(), self.arena.rng), policy, statistics)
        if isinstance(learner, FixedReward):
            return Learned(self.arena.task, policy, play)
        reward, report = learner.learned_reward(), learner.explain()
        return Learned(
            self.arena.task, policy, play, reward, partial(_as_it_was, report), learner.trust()
        )

    def close(self) -> None:
        self.arena.close()

    def state_dict(self) -> dict[str, Any]:
        return {"learner": self.learner.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.learner.load_state_dict(state["learner"])

    def _on_one_thread(self) -> Any:
        """NumPy's products are too small here to gain from threads. PyTorch keeps its own."""
        return self._pools.limit(limits=1, user_api="blas")


def _as_it_was(report: str, trust: dict[str, float]) -> str:
    return report


def _play(
    arena: Arena, policy: NeuralPolicy, frozen: Statistics, episodes: int, rng: np.random.Generator
) -> list[float]:
    arena = arena.apart(Budget(episode_limit=episodes), rng)
    fleet = arena.new_fleet(episodes, frozen)
    outcomes: list[Outcome] = []
    try:
        while not arena.budget.done:
            outcomes += fleet.collect(policy.outputs, policy.log_std, 1024).finished
    finally:
        arena.close()
    return [outcome.totals[0] for outcome in sorted(outcomes)]
