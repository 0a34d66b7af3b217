"""A training run under PPO: what all such runs share, and the baselines on a fixed reward."""

from abc import abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import ThreadpoolController

from rl_tasks.algorithm import Algorithm, Budget, Finished, FinishedEpisode, Learned
from rl_tasks.ppo.actor import NeuralPolicy
from rl_tasks.ppo.agent import PPO
from rl_tasks.ppo.collector import RolloutCollector, RunContext
from rl_tasks.wrapper_statistics import Statistics

PPO_METHODS = ("ppo-naive", "ppo-primary")


class PpoAlgorithm(Algorithm):
    def __init__(self, context: RunContext) -> None:
        self.context, self.budget, self._pools = context, context.budget, ThreadpoolController()

    def advance(self) -> Finished:
        with self._on_one_thread():
            return self._iterate()

    def close(self) -> None:
        self.context.close()

    def state_dict(self) -> dict[str, Any]:
        return {"learner": super().state_dict()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state["learner"])

    @abstractmethod
    def _iterate(self) -> Finished:
        """Collect one rollout and update one agent."""

    def _learned_by(self, agent: PPO, collector: RolloutCollector) -> Learned:
        statistics = collector.envs.statistics()
        policy = NeuralPolicy(*deepcopy((agent.actor, agent.normaliser)), statistics)
        context = self.context.fork(Budget(), self.context.rng)
        return Learned(context.task, policy, partial(_evaluate, context, policy, statistics))

    def _on_one_thread(self) -> Any:
        """Limit NumPy to one thread, as its matrices here are too small to gain from more."""
        return self._pools.limit(limits=1, user_api="blas")


class FixedRewardPpo(PpoAlgorithm):
    """PPO on the plain sum of the primary reward and the task's heuristics."""

    STORED: ClassVar = {"agent": "agent", "fleet": "collector"}

    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        with self._on_one_thread():
            self.agent, self.collector = PPO(context), context.new_collector()

    def learned(self) -> Learned:
        return self._learned_by(self.agent, self.collector)

    def _iterate(self) -> Finished:
        rollout = self.agent.play(self.collector)
        steps = self.agent.assess(rollout, rollout.rewards.sum(1, keepdims=True))
        self.agent.improve(steps, steps.advantages[:, 0])
        self.agent.fit_critic(steps)
        return [(episode, {}) for episode in rollout.finished]


def _evaluate(
    context: RunContext,
    policy: NeuralPolicy,
    statistics: Statistics,
    episodes: int,
    rng: np.random.Generator,
) -> list[float]:
    """Return the primary returns of new episodes, in the order in which they began."""
    context = context.fork(Budget(episode_limit=episodes), rng)
    collector = context.new_collector(episodes, statistics)
    finished: list[FinishedEpisode] = []
    try:
        while not context.budget.done:
            finished += collector.collect(policy.outputs, policy.log_std, 1024).finished
    finally:
        context.close()
    return [episode.totals[0] for episode in sorted(finished)]
