"""Plays a whole episode of a linear softmax policy in one compiled loop."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from rl_tasks.jit import jit
from rl_tasks.paper.collector import Played, action_rng
from rl_tasks.paper.policies import ReplayPolicy
from rl_tasks.spaces import Array
from rl_tasks.task import Env

LinearPolicy = tuple[Array, Array, Array, Array, Array]
"""The low corner and span of the features' box, the weight, the bias, and Gumbel noise."""


# Numba cannot cache a function that takes functions, but it can cache one that inlines it.
@njit(inline="always")
def play_linear(
    step: Callable[[Array, int, float, Array], tuple[float, bool]],
    basis: Callable[[Array, Array, Array, Array], None],
    state: Array,
    chance: Array,
    heuristic_count: int,
    policy: LinearPolicy,
) -> Played:
    """Play one episode. `chance` is the environment's noise, and `gumbel` is the policy's."""
    low, span, weight, bias, gumbel = policy
    limit, width = len(gumbel), len(low)
    observations = np.empty((limit + 1, width), np.float32)
    actions = np.empty(limit, np.int64)
    primary = np.empty(limit, np.float32)
    heuristics = np.zeros((limit, heuristic_count), np.float32)
    features = np.empty(weight.shape[1], np.float32)

    length, terminated = 0, False
    for axis in range(width):
        observations[0, axis] = state[axis]
    while length < limit and not terminated:
        basis(observations[length], low, span, features)
        action = _best_action(weight, bias, features, gumbel[length])
        primary[length], terminated = step(state, action, chance[length], heuristics[length])
        actions[length] = action
        length += 1
        for axis in range(width):
            observations[length, axis] = state[axis]
    return (
        observations[: length + 1],
        actions[:length],
        primary[:length],
        heuristics[:length],
        terminated,
    )


@jit(fastmath=True)
def _best_action(weight: Array, bias: Array, features: Array, gumbel: Array) -> int:
    best, best_score = 0, -1e300
    for action in range(len(bias)):
        logit = bias[action]
        for index in range(len(features)):
            logit += weight[action, index] * features[index]
        if logit + gumbel[action] > best_score:
            best, best_score = action, logit + gumbel[action]
    return best


def play_compiled(
    play: Callable[..., Played],
    column: int,
    limit: int,
    env: Env,
    policy: ReplayPolicy,
    basis: Any,
    seed: int,
) -> Played:
    """Play the episode that `through_gymnasium` would, with an environment's compiled `play`."""
    env.reset(seed=seed)
    ((weight, bias),) = policy.layers()
    observations, actions, primary, heuristics, terminated = play(
        np.array(env.get_wrapper_attr("state"), float),
        env.np_random.random(limit),
        (basis.low, basis.span, weight, bias, policy.noise(action_rng(seed), limit)),
    )
    return observations, actions, primary, heuristics[:, [column]], terminated
