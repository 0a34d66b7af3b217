"""The paper's algorithm: a warm-up, then one outer step for every few fresh episodes.

In its `bilevel.Problem`, params are the policy, and hyper is the learned reward and discount.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

import bilevel
from rl_tasks.paper.barfi_state import BarfiState
from rl_tasks.paper.collector import Collector
from rl_tasks.paper.episodes import Batch, Episode
from rl_tasks.paper.inner_steps import fast_inner_steps, has_fast_inner_steps
from rl_tasks.paper.objectives import Objectives, to_unit_norm, with_unit_gradient
from rl_tasks.paper.policies import ReplayPolicy
from rl_tasks.paper.policy_gradient import optimizer_settings
from rl_tasks.paper.rewards import Blend
from rl_tasks.settings import TrainingSettings
from rl_tasks.stateful import plain
from rl_tasks.task import has_modules


class ReplayBarfi:
    def __init__(
        self,
        collector: Collector,
        settings: TrainingSettings,
        solver: Any,
        rng: np.random.Generator,
    ) -> None:
        self.state, self.solver = BarfiState(collector, settings, rng), solver
        self.trainer: bilevel.Trainer | None = None
        self._fresh: list[Episode] = []
        self._fresh_count = settings.fresh_episodes

    def advance(self, at_most: int) -> list[tuple[Episode, dict[str, float]]]:
        """Play up to `at_most` episodes and learn. Return each with its history columns."""
        state = self.state
        self._fresh_count = min(state.settings.fresh_episodes, at_most)
        if self.trainer is None:
            self._warm_up()
        else:
            self._outer_step(self.trainer)
            state.alignment = self.trainer.hyper
            state.remember(self._fresh)
            state.fit_values(self._fresh)
            if (search := state.weight_search).should_restart(self._fresh):
                self._start(self.policy if search.keeps_policy else state.warmup.policy)
        columns = state.alignment.describe(state.collector, self._fresh)
        return list(zip(self._fresh, columns, strict=True))

    def _outer_step(self, trainer: bilevel.Trainer) -> None:
        """Take Nᵢ policy updates, play δ fresh episodes, and update r_φ and γ_φ once."""
        settings = self.state.settings
        if trainer.history or settings.warmup_steps or not settings.authors_details:
            trainer.step()
            return
        # The authors update the random reward once before the policy has learned from it.
        first = self._new_trainer(inner_steps=0)
        first.load_state_dict(trainer.state_dict())
        first.step()
        trainer.load_state_dict(first.state_dict())

    def _warm_up(self) -> None:
        """Play some of the first N₀ episodes. After the last, fit the scales and start BARFI."""
        state, settings, played = self.state, self.state.settings, self.state.buffer
        self._fresh_count = min(self._fresh_count, settings.warmup_episodes - len(played))
        played += self._play(self.policy)
        if settings.warmup_learning:
            state.warmup.learn(played[-2:] if settings.authors_details else self._fresh)
        if len(played) >= settings.warmup_episodes:
            state.collector.fit_features(played)
            if settings.scale_rewards:
                batch = state.collector.batch(played)
                state.scales.measure(batch, settings.discount, state.alignment)
            state.weight_search.should_restart(played)
            if settings.authors_details:
                state.remember([])  # trims the buffer to its capacity, as the authors' code does
            self._start(self.policy)

    def _start(self, policy: ReplayPolicy) -> None:
        """Begin, or begin again, the bi-level loop from `policy`."""
        state, trust = self.state, self.state.settings.initial_trust
        if isinstance(state.alignment.reward, Blend) and state.settings.reward_heads != "random":
            trust = state.weight_search.trust if trust == "auto" else trust
            state.alignment.reward.start_from(trust)
        if state.values:
            state.values.forget()
        state.fit_values(state.buffer)
        state.warmup.policy.load_state_dict(policy.state_dict())
        steps = state.settings.warmup_steps
        if has_fast_inner_steps(state, self.solver):
            fast_inner_steps(state, steps, policy, state.alignment)
            steps = 0
        self.trainer = self._new_trainer()
        self.trainer.fit_inner(steps)

    def _new_trainer(self, **changes: Any) -> bilevel.Trainer:
        """Start a trainer from the warm-up's policy, and with `authors_details` its optimiser."""
        state, settings = self.state, self.state.settings
        if has_fast_inner_steps(state, self.solver):
            optimizer = partial(fast_inner_steps, state, settings.inner_steps)
            changes = {"inner_optimizer": optimizer, "inner_steps": 1} | changes
        elif settings.authors_details:
            changes["inner_optimizer"] = state.warmup.optimizer
        problem = _new_problem(state, state.warmup.policy, state.rng, self._play)
        rates = {"discount_logit": settings.discount_lr} if settings.discount_lr else {}
        if isinstance(state.alignment.reward, Blend) and settings.trust_lr is not None:
            rates["reward.level"] = settings.trust_lr

        def to_unit_scale(step: bilevel.Hypergradient) -> dict[str, Tensor]:
            return state.scales.unit_hypergradient(step, count=len(trainer.history) + 1)

        fallback = (
            to_unit_norm if settings.normalise_gradient and settings.authors_details else None
        )
        trainer = bilevel.Trainer(
            replace(problem, guards=has_modules(state.collector.task), **changes),
            self.solver,
            {"name": settings.optimizer, "lr": settings.reward_lr},
            group_lr=rates,
            transform_grad=to_unit_scale if settings.normalise_hypergradient else fallback,
            seed=0,
        )
        return trainer

    def _play(self, policy: ReplayPolicy) -> list[Episode]:
        self._fresh = self.state.collector.play(policy, self._fresh_count, self.state.rng)
        return self._fresh

    @property
    def policy(self) -> ReplayPolicy:
        return self.state.warmup.policy if self.trainer is None else self.trainer.params

    def problem(self) -> bilevel.Problem:
        """Return the current problem, with data sources that do not disturb the run."""
        if self.trainer is None:
            raise bilevel.ProblemError("There is no problem until the warm-up has ended.")
        state, rng = self.state, deepcopy(self.state.rng)
        play = partial(state.collector.play, count=state.settings.fresh_episodes, rng=rng)
        return _new_problem(state, self.policy, rng, play)

    def state_dict(self) -> dict[str, Any]:
        return {**self.state.state_dict(), "trainer": plain(self.trainer)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.state.load_state_dict(saved)
        if saved["trainer"] is not None:
            self.trainer = self._new_trainer()
            self.trainer.load_state_dict(saved["trainer"])


Play = Callable[[ReplayPolicy], list[Episode]]


def _new_problem(
    state: BarfiState, policy: ReplayPolicy, rng: np.random.Generator, play: Play
) -> bilevel.Problem:
    """Build the problem. The inner level replays episodes, and the outer level plays fresh ones."""
    settings, objectives = state.settings, Objectives(state.settings)
    probe = deepcopy(state.warmup.policy)

    def inner_batch(policy: ReplayPolicy) -> Batch:
        batch = state.inner_batch(rng, settings.batch_episodes)
        if settings.normalise_gradient:
            return with_unit_gradient(batch, objectives, policy, state.alignment, probe)
        return batch

    def outer_batch(policy: ReplayPolicy) -> Batch:
        earlier = state.buffer[-1:] if settings.authors_details else []
        return state.outer_batch(earlier + play(policy))

    return bilevel.Problem(
        inner=objectives.inner_update if settings.entropy_in_return else objectives.inner,
        inner_kind="update" if settings.entropy_in_return else "loss",
        outer=objectives.outer,
        params=policy,
        hyper=state.alignment,
        inner_data=inner_batch,
        curvature_data=lambda policy: state.inner_batch(rng, settings.curvature_episodes),
        outer_data=outer_batch,
        inner_optimizer=optimizer_settings(settings, settings.policy_lr),
        inner_steps=settings.inner_steps,
        sharded=False,
    )
