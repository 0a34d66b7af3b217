"""BARFI's problem early in a real run, with lists of batches in place of its live data."""

import dataclasses
import functools
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

import bilevel
import rl_tasks

PPO = ":ppo"
"""A task's name with this suffix runs BARFI around PPO, in place of the replay learner."""
REPLAY_EPISODES, PPO_STEPS = 90, 4096
"""How long each learner trains before the recording, so that the policy has moved."""
RECORDED_BATCHES = 64
"""The inner batches to record. A longer inner solve cycles through them."""

_SOURCES = {"inner_data": RECORDED_BATCHES, "curvature_data": 1, "outer_data": 1}


def training(task: str, solver: Any = None, **settings: Any) -> rl_tasks.Training:
    if not task.endswith(PPO):
        return rl_tasks.Training(task, solver=solver, episodes=REPLAY_EPISODES, settings=settings)
    settings |= {"learner": "ppo", "initial_trust": 0}
    name = task.removesuffix(PPO)
    return rl_tasks.Training(name, solver=solver, steps=100_000, settings=settings)


@functools.lru_cache(maxsize=1)
def recorded(task: str, **settings: Any) -> Any:
    run = training(task, **settings)
    while not run.done and run.progress < PPO_STEPS:
        run.advance()
    live = run.problem
    batches: dict[str, Any] = {
        name: [draw(live.params) for _ in range(count)]
        for name, count in _SOURCES.items()
        if callable(draw := getattr(live, name))
    }
    run.close()
    return dataclasses.replace(live, **batches)


def in_float64(problem: Any) -> Any:
    data = {name: _doubled(getattr(problem, name)) for name in _SOURCES}
    params, hyper = deepcopy(problem.params).double(), deepcopy(problem.hyper).double()
    return dataclasses.replace(problem, params=params, hyper=hyper, **data)


def through_policy(step: bilevel.Hypergradient) -> Tensor:
    """Return the hypergradient without its direct part, which every solver gets right."""
    parts = [(grad - step.direct_grad[name]).flatten() for name, grad in step.grad.items()]
    return torch.cat(parts).double()


def agreement(gradient: Any, reference: Any) -> tuple[float | None, float | None]:
    """Return the cosine and the relative error, or `None` for both if the reference is zero."""
    gradient, reference = torch.as_tensor(gradient), torch.as_tensor(reference)
    if not (length := reference.norm()):
        return None, None
    cosine = gradient @ reference / (length * (gradient.norm() or 1.0))
    return float(cosine), float((gradient - reference).norm() / length)


def _doubled(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if isinstance(value, list):
        return list(map(_doubled, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return dataclasses.replace(value, **{k: _doubled(v) for k, v in fields.items()})
    return value
