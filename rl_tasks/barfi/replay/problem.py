"""BARFI as a `bilevel.Problem`: params are the policy, and hyper is the reward and the discount."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from torch import Tensor

import bilevel
from rl_tasks.barfi.replay.objectives import Objectives
from rl_tasks.barfi.replay.parts import Parts
from rl_tasks.barfi.replay.rewards import Blend
from rl_tasks.barfi.replay.scaling import to_unit_norm, with_unit_gradient
from rl_tasks.experience.episodes import Batch, Episode
from rl_tasks.learners.policy_gradient import optimizer_settings
from rl_tasks.policies import Policy

Play = Callable[[Policy], list[Episode]]


def new_problem(
    parts: Parts, policy: Policy, rng: np.random.Generator, play: Play
) -> bilevel.Problem:
    """The inner level replays episodes that `rng` picks, and the outer level plays fresh ones."""
    settings, objectives = parts.settings, Objectives(parts.settings)
    probe = deepcopy(parts.warmup.policy)

    def replayed(count: int) -> Batch:
        return parts.baselines.inner_batch(parts.replay.sample(rng, count), parts.alignment)

    def inner_batch(policy: Policy) -> Batch:
        batch = replayed(settings.batch_episodes)
        if settings.normalise_gradient:
            return with_unit_gradient(batch, objectives, policy, parts.alignment, probe)
        return batch

    def outer_batch(policy: Policy) -> Batch:
        earlier = parts.replay.episodes[-1:] if settings.authors_details else []
        return parts.scales.in_primary_units(parts.baselines.outer_batch(earlier + play(policy)))

    return bilevel.Problem(
        inner=objectives.inner_update if settings.entropy_in_return else objectives.inner,
        inner_kind="update" if settings.entropy_in_return else "loss",
        outer=objectives.outer,
        params=policy,
        hyper=parts.alignment,
        inner_data=inner_batch,
        curvature_data=lambda policy: replayed(settings.curvature_episodes),
        outer_data=outer_batch,
        inner_optimizer=optimizer_settings(settings, settings.policy_lr),
        inner_steps=settings.inner_steps,
        sharded=False,
    )


def new_trainer(parts: Parts, problem: bilevel.Problem, solver: Any) -> bilevel.Trainer:
    settings = parts.settings
    rates = {"discount_logit": settings.discount_lr} if settings.discount_lr else {}
    if isinstance(parts.alignment.reward, Blend) and settings.trust_lr is not None:
        rates["reward.level"] = settings.trust_lr

    def to_unit_scale(step: bilevel.Hypergradient) -> dict[str, Tensor]:
        return parts.scales.unit_hypergradient(step, count=len(trainer.history) + 1)

    transform: Callable[[bilevel.Hypergradient], dict[str, Tensor]] | None = None
    if settings.normalise_hypergradient:
        transform = to_unit_scale
    elif settings.normalise_gradient and settings.authors_details:
        transform = to_unit_norm
    trainer = bilevel.Trainer(
        problem,
        solver,
        {"name": settings.optimizer, "lr": settings.reward_lr},
        group_lr=rates,
        transform_grad=transform,
        seed=0,
    )
    return trainer
