"""One recipe with twelve settings, as a plain training loop and as a problem."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.distributions import constraints

import bilevel
from recipe_study.tasks import TuningTask, loss


class SettingRange(NamedTuple):
    default: float
    low: float
    high: float


SETTINGS = {
    **{f"lr{part}": SettingRange(1e-3, 1e-4, 1e-1) for part in range(4)},
    "weight_decay": SettingRange(1e-2, 1e-4, 1.0),
    "1-beta1": SettingRange(0.1, 0.02, 0.5),
    "1-beta2": SettingRange(1e-3, 1e-4, 0.1),
    "eps": SettingRange(1e-8, 1e-10, 1e-4),
    "clip": SettingRange(1.0, 0.1, 10.0),
    "warm_up": SettingRange(0.05, 0.01, 0.5),
    "decay_power": SettingRange(1.0, 0.25, 4.0),
    "smoothing": SettingRange(0.01, 1e-4, 0.2),
}
"""Both methods start from these defaults and keep to these ranges."""
DEFAULTS = {name: setting.default for name, setting in SETTINGS.items()}


def settings_at(hyper: Mapping[str, Any], step: int, steps: int) -> dict[str, Any]:
    """Return AdamW's settings under a linear warm-up, a polynomial decay and clipping."""
    rise = min((step + 1) / (hyper["warm_up"] * steps), 1.0)
    factor = rise * (1 - step / steps) ** hyper["decay_power"]
    return {
        "lr": [hyper[f"lr{part}"] * factor for part in range(4)],
        "weight_decay": hyper["weight_decay"],
        "betas": (1 - hyper["1-beta1"], 1 - hyper["1-beta2"]),
        "eps": hyper["eps"],
        "clip_grad_norm": hyper["clip"],
    }


def train(
    task: TuningTask,
    hyper: Mapping[str, float],
    after_step: Callable[[nn.Module, int], None] = lambda model, step: None,
    stride: int = 1,
) -> nn.Module:
    """Train in plain PyTorch. A stride shortens the run as the multi-fidelity search does."""
    model = copy.deepcopy(task.model)
    optimizer = _optimizer(model)
    for step, batch in enumerate(task.batches[: task.steps // stride]):
        settings = settings_at(hyper, step * stride + stride // 2, task.steps)
        limit, rates = settings.pop("clip_grad_norm"), settings.pop("lr")
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group.update(settings, lr=rate * math.sqrt(stride))
        optimizer.zero_grad()
        loss(model, batch, hyper["smoothing"]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), limit)
        optimizer.step()
        after_step(model, step + 1)
    return model


def validation_loss(task: TuningTask, model: nn.Module) -> float:
    with torch.no_grad():
        value = loss(model, task.validation).item()
    return value if math.isfinite(value) else math.inf


def as_problem(task: TuningTask) -> bilevel.Problem:
    steps = task.steps
    return bilevel.Problem(
        inner=lambda model, hyper, batch: loss(model, batch, hyper["smoothing"]),
        outer=lambda model, hyper: loss(model, task.validation),
        params=task.model,
        hyper={name: torch.tensor(value) for name, value in DEFAULTS.items()},
        constraints={name: constraints.interval(s.low, s.high) for name, s in SETTINGS.items()},
        inner_data=task.batches,
        inner_optimizer=bilevel.Recipe(
            _optimizer(task.model), settings=lambda hyper, step: settings_at(hyper, step, steps)
        ),
        inner_steps=steps,
    )


def _optimizer(model: nn.Sequential) -> torch.optim.AdamW:
    return torch.optim.AdamW([{"params": part.parameters()} for part in model])
