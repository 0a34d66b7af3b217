"""Faster inner steps for the `paper` preset, for solvers that do not differentiate them.

A linear softmax has its gradient written out, since autograd would spend nine tenths of so small a
step on dispatch. A normalised gradient is computed once here, where the trainer needs two passes.
"""

import math
from typing import Any

import numpy as np
import torch

from rl_tasks.jit import jit
from rl_tasks.paper.barfi_state import BarfiState
from rl_tasks.paper.objectives import Objectives
from rl_tasks.paper.policies import ReplayPolicy, Softmax
from rl_tasks.paper.rewards import Alignment, Blend
from rl_tasks.spaces import Array

_WRITTEN_OUT = {
    "optimizer": "rmsprop",
    "warmup_learning": True,
    "reward_heads": "random",
    "baseline": "none",
    "mean_entropy": True,
    "clip_ratio": False,
    "normalise_gradient": False,
    "l2": 0,
    "max_log_ratio": 0,
}
"""The settings that the written-out gradient assumes."""


def has_fast_inner_steps(state: BarfiState, solver: Any) -> bool:
    settings = state.settings
    is_plain = not (solver.takes_inner_steps or settings.entropy_in_return)
    is_faster = settings.normalise_gradient or _is_written_out(state)
    return settings.authors_details and settings.compiled and is_plain and is_faster


def fast_inner_steps(
    state: BarfiState, steps: int, start: ReplayPolicy, alignment: Alignment
) -> ReplayPolicy:
    """Take `steps` steps down `Objectives.inner`, continuing the warm-up's optimiser."""
    settings, learner = state.settings, state.warmup
    learner.policy.load_state_dict(start.state_dict())
    if _is_written_out(state):
        _written_out_steps(state, steps, alignment)
        return learner.policy
    for _ in range(steps):
        batch = state.inner_batch(state.rng, settings.batch_episodes)
        with torch.enable_grad():
            learner.step(Objectives(settings).inner(learner.policy, alignment, batch))
    return learner.policy


def _is_written_out(state: BarfiState) -> bool:
    policy = state.warmup.policy
    return (
        all(getattr(state.settings, name) == value for name, value in _WRITTEN_OUT.items())
        and isinstance(policy, Softmax)
        and policy.reads_features
        and isinstance(state.alignment.reward, Blend)
    )


def _written_out_steps(state: BarfiState, steps: int, alignment: Alignment) -> None:
    settings, policy, optimizer = state.settings, state.warmup.policy, state.warmup.optimizer
    reward: Any = alignment.reward
    layer = tuple(value.detach().numpy() for value in policy.parameters())
    squares = [optimizer.state[value]["square_avg"].numpy() for value in policy.parameters()]
    lr, alpha, eps = (optimizer.defaults[name] for name in ("lr", "alpha", "eps"))
    heads = tuple(part.numpy(force=True) for part in (reward.slope, reward.level, reward.units))
    discount, count = alignment.discount.item(), settings.batch_episodes
    for _ in range(steps):
        episodes = state.sample(state.rng, count)
        scales = 1 / (count * state.collector.divisor), settings.entropy / sum(map(len, episodes))
        gradient = np.zeros_like(layer[0]), np.zeros_like(layer[1])
        for episode in episodes:
            played = episode.features, episode.actions, episode.primary, episode.aux
            _add_gradient(played, layer, heads, discount, scales, gradient)
        for value, slope, square in zip(layer, gradient, squares, strict=True):
            square *= alpha
            square += (1 - alpha) * slope * slope
            value -= lr * slope / (np.sqrt(square) + eps)


@jit(fastmath={"reassoc", "contract"})
def _add_gradient(
    episode: tuple[Array, Array, Array, Array],
    layer: tuple[Array, ...],
    heads: tuple[Array, ...],
    discount: float,
    scales: tuple[float, float],
    gradient: tuple[Array, Array],
) -> None:
    """Add one episode's gradient of −scales[0]·Σ log π·G − scales[1]·Σ entropy to `gradient`."""
    (features, actions, primary, aux), (weight, bias), (slope, level, units) = episode, layer, heads
    by_weight, by_bias = gradient
    logits, powers, earned = np.empty(len(bias)), np.empty(len(bias)), 0.0
    for step in range(len(actions) - 1, -1, -1):
        earned *= discount
        for head in range(len(level)):
            signal = 1.0 if head == 0 else primary[step] if head == 1 else aux[step, head - 2]
            earned += (level[head] + _dot(slope, head, features, step)) * signal / units[head]

        top, total, mean = -math.inf, 0.0, 0.0
        for action in range(len(bias)):
            logits[action] = bias[action] + _dot(weight, action, features, step)
            top = max(top, logits[action])
        for action in range(len(bias)):
            logits[action] -= top
            powers[action] = math.exp(logits[action])
            total += powers[action]
            mean += powers[action] * logits[action]

        for action in range(len(bias)):
            chance = powers[action] / total
            by_logit = np.float32(
                scales[0] * earned * (chance - (action == actions[step]))
                + scales[1] * chance * (logits[action] - mean / total)
            )
            by_bias[action] += by_logit
            for index in range(features.shape[1]):
                by_weight[action, index] += by_logit * features[step, index]


@jit(fastmath={"reassoc", "contract"}, inline="always")
def _dot(matrix: Array, row: int, features: Array, step: int) -> Any:
    total = np.float32(0)
    for index in range(features.shape[1]):
        total += matrix[row, index] * features[step, index]
    return total
