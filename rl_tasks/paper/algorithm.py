"""A run of the replay learner, which plays whole episodes: BARFI, REINFORCE or actor-critic."""

import math
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

import bilevel
from rl_tasks.algorithm import Algorithm, Budget, Finished, FinishedEpisode, Learned, seeded_torch
from rl_tasks.devices import Device
from rl_tasks.paper.barfi import ReplayBarfi
from rl_tasks.paper.collector import Collector, Entry
from rl_tasks.paper.episodes import Episode
from rl_tasks.paper.policies import ReplayPolicy, TrainedPolicy
from rl_tasks.paper.policy_gradient import PolicyGradient, naive, potential, primary
from rl_tasks.paper.rewards import LearnedReward, explain
from rl_tasks.settings import TrainingSettings
from rl_tasks.stateful import as_arrays, plain
from rl_tasks.task import Env

BASELINES = {
    "reinforce-naive": (naive, False),
    "reinforce-potential": (potential, False),
    "reinforce-primary": (primary, False),
    "actor-critic-naive": (naive, True),
    "actor-critic-potential": (potential, True),
}
"""For each baseline method, its mix of the rewards and whether it has a critic."""


class ReplayAlgorithm(Algorithm):
    def __init__(
        self,
        entry: Entry,
        env: Env,
        method: str,
        settings: TrainingSettings,
        solver: Any,
        budget: Budget,
        rng: np.random.Generator,
        device: Device,
    ) -> None:
        self.budget = budget
        self.learner: Any
        with seeded_torch(rng):
            self._collector = collector = Collector(entry, env, settings, device)
            if method == "barfi":
                self.learner = ReplayBarfi(collector, settings, solver, rng)
            else:
                mix, critic = BASELINES[method]
                lr = settings.actor_critic_lr if critic else settings.reinforce_lr
                entropy = settings.actor_critic_entropy if critic else settings.reinforce_entropy
                self.learner = PolicyGradient(collector, settings, rng, mix, lr, entropy, critic)

    @property
    def diverged(self) -> bool:
        trainer = self.learner.trainer if isinstance(self.learner, ReplayBarfi) else None
        return bool(trainer and trainer.history and trainer.history[-1].report.status == "diverged")

    def advance(self) -> Finished:
        budget, finished = self.budget, []
        if budget.episode_limit is None:
            at_most = math.ceil(budget.steps_left / self._collector.limit)
        else:
            at_most = budget.episode_limit - budget.episodes
        for episode, columns in self.learner.advance(at_most):
            budget.steps, budget.episodes = budget.steps + len(episode), budget.episodes + 1
            totals = [_return_of(episode)]
            outcome = FinishedEpisode(budget.episodes, totals, len(episode), budget.steps)
            finished.append((outcome, columns))
        return finished

    def problem(self) -> bilevel.Problem:
        is_barfi = isinstance(self.learner, ReplayBarfi)
        return self.learner.problem() if is_barfi else super().problem()

    def learned(self) -> Learned:
        collector, policy = self._collector.fork(), deepcopy(self.learner.policy)
        policy.device = None
        features, space, statistics = collector.features, collector.space, collector.statistics
        trained = TrainedPolicy(policy, features, space, statistics)
        play = partial(_evaluate, collector, policy)
        if not isinstance(self.learner, ReplayBarfi):
            return Learned(collector.task, trained, play)
        alignment = deepcopy(self.learner.state.alignment)
        reward = LearnedReward(alignment, features, space, collector.aux_scale)
        return Learned(collector.task, trained, play, reward, partial(explain, reward))

    def close(self) -> None:
        self._collector.close()

    def state_dict(self) -> dict[str, Any]:
        return {
            "features": plain(self._collector.features.state_dict()),
            "statistics": self._collector.statistics,
            "learner": self.learner.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        vars(self._collector.features).update(as_arrays(state["features"]))
        self._collector.statistics = state["statistics"]
        self.learner.load_state_dict(state["learner"])


def learned_in_first_release(run: Mapping[str, Any]) -> Learned:
    """Convert the attributes of a `Run` that the first release pickled."""
    old, reward = vars(run["_collector"]), run["_reward"]
    compiled = old["_rollout"] is old["entry"].fast_rollout
    settings = TrainingSettings(aux_scale=old["aux_scale"], compiled=compiled)
    collector = Collector(old["entry"], old["env"], settings)
    collector.features = old["features"]
    play = partial(_evaluate, collector.fork(), run["_policy"])
    collector.close()
    return Learned(collector.task, run["policy"], play, reward, reward and partial(explain, reward))


def _return_of(episode: Episode) -> float:
    return math.fsum(episode.primary.tolist())


def _evaluate(
    collector: Collector, policy: ReplayPolicy, episodes: int, rng: np.random.Generator
) -> list[float]:
    try:
        return [_return_of(collector.play(policy, 1, rng)[0]) for _ in range(episodes)]
    finally:
        collector.close()
