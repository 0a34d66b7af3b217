"""The paper's algorithm: a warm-up, then one outer step for every few fresh episodes."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import bilevel
from rl_tasks.barfi.replay.descent import can_descend, descend
from rl_tasks.barfi.replay.parts import Parts
from rl_tasks.barfi.replay.problem import new_problem, new_trainer
from rl_tasks.barfi.replay.rewards import Alignment, Blend
from rl_tasks.experience.collector import Collector
from rl_tasks.experience.episodes import Episode
from rl_tasks.policies import Policy
from rl_tasks.settings import TrainingSettings


class Barfi:
    def __init__(
        self,
        collector: Collector,
        settings: TrainingSettings,
        solver: Any,
        rng: np.random.Generator,
    ) -> None:
        self.parts, self.solver = Parts(collector, settings, rng), solver
        self.trainer: bilevel.Trainer | None = None
        self._fresh: list[Episode] = []
        self._fresh_count = settings.fresh_episodes

    def advance(self, at_most: int) -> list[tuple[Episode, dict[str, float]]]:
        """Play a few episodes and learn from them. Each comes back with what was believed then."""
        parts = self.parts
        self._fresh_count = min(parts.settings.fresh_episodes, at_most)
        if self.trainer is None:
            self._warm_up()
        else:
            self._outer_step(self.trainer)
            parts.alignment = self.trainer.hyper
            parts.replay.add(self._fresh)
            parts.baselines.fit(self._fresh, parts.alignment)
            if parts.probation.calls_for_restart(self._fresh):
                self._start(self.policy if parts.probation.keeps_policy else parts.warmup.policy)
        beliefs = self.alignment.describe(parts.collector, self._fresh)
        return list(zip(self._fresh, beliefs, strict=True))

    def _outer_step(self, trainer: bilevel.Trainer) -> None:
        """Nᵢ policy updates, δ fresh episodes, and one update of r_φ and γ_φ."""
        settings = self.parts.settings
        if trainer.history or settings.warmup_steps or not settings.authors_details:
            trainer.step()
            return
        # The authors update the random reward once before the policy has learned from it.
        first = self._new_trainer(inner_steps=0)
        first.load_state_dict(trainer.state_dict())
        first.step()
        trainer.load_state_dict(first.state_dict())

    def _warm_up(self) -> None:
        """The first N₀ episodes fill the buffer, and give features and rewards their scales."""
        parts, settings, played = self.parts, self.parts.settings, self.parts.replay.episodes
        self._fresh_count = min(self._fresh_count, settings.warmup_episodes - len(played))
        played += self._play(self.policy)
        if settings.warmup_learning:
            parts.warmup.learn(played[-2:] if settings.authors_details else self._fresh)
        if len(played) >= settings.warmup_episodes:
            parts.collector.fit_features(played)
            if settings.scale_rewards:
                batch = parts.collector.batch(played)
                parts.scales.measure(batch, settings.discount, parts.alignment)
            parts.probation.calls_for_restart(played)
            if settings.authors_details:
                parts.replay.add([])  # their buffer has its capacity from the start
            self._start(self.policy)

    def _start(self, policy: Policy) -> None:
        """Begin the bi-level loop."""
        parts, trust = self.parts, self.parts.settings.initial_trust
        if isinstance(parts.alignment.reward, Blend) and parts.settings.reward_heads != "random":
            parts.alignment.reward.start_from(parts.probation.trust if trust == "auto" else trust)
        parts.baselines.forget()
        parts.baselines.fit(parts.replay.episodes, parts.alignment)
        parts.warmup.policy.load_state_dict(policy.state_dict())
        steps = parts.settings.warmup_steps
        if can_descend(parts, self.solver):
            descend(parts, steps, policy, parts.alignment)
            steps = 0
        self.trainer = self._new_trainer()
        self.trainer.fit_inner(steps)

    def _new_trainer(self, **changes: Any) -> bilevel.Trainer:
        """It starts from the warm-up's policy and, as the authors' does, its optimiser's state."""
        parts = self.parts
        if can_descend(parts, self.solver):
            optimizer = partial(descend, parts, parts.settings.inner_steps)
            changes = {"inner_optimizer": optimizer, "inner_steps": 1} | changes
        elif parts.settings.authors_details:
            changes["inner_optimizer"] = parts.warmup.optimizer
        problem = new_problem(parts, parts.warmup.policy, parts.rng, self._play)
        return new_trainer(parts, replace(problem, **changes), self.solver)

    def _play(self, policy: Policy) -> list[Episode]:
        self._fresh = self.parts.collector.play(policy, self._fresh_count, self.parts.rng)
        return self._fresh

    @property
    def policy(self) -> Policy:
        return self.parts.warmup.policy if self.trainer is None else self.trainer.params

    @property
    def alignment(self) -> Alignment:
        return self.parts.alignment

    def problem(self) -> bilevel.Problem:
        """The problem as it stands, with data sources that leave the run alone."""
        if self.trainer is None:
            raise bilevel.ProblemError("There is no problem until the warm-up has ended.")
        parts, rng = self.parts, deepcopy(self.parts.rng)

        def play(policy: Policy) -> list[Episode]:
            return parts.collector.play(policy, parts.settings.fresh_episodes, rng)

        return new_problem(parts, self.policy, rng, play)

    def state_dict(self) -> dict[str, Any]:
        return {**self.parts.state_dict(), "trainer": self.trainer and self.trainer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.parts.load_state_dict(state)
        self.trainer = None
        if state["trainer"] is not None:
            self.trainer = self._new_trainer()
            self.trainer.load_state_dict(state["trainer"])
