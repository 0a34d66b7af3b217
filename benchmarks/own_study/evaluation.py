"""How every arm is scored: the mean primary return of new episodes, with sampled actions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from own_study.environments import Environment

Act = Callable[[Any], Any]


def evaluate(environment: Environment, act: Act, seed: int) -> float:
    """Return the mean primary return. For one seed, every arm gets the same initial states."""
    env, primary = environment.task.make_env(), environment.task.primary_reward
    total = 0.0
    for start in np.random.default_rng([seed, 3]).integers(2**31, size=environment.episodes):
        obs, done = env.reset(seed=int(start))[0], False
        while not done:
            action = act(obs)
            following, reward, terminated, truncated, info = env.step(action)
            total += float(reward if primary is None else primary(obs, action, following, info))
            obs, done = following, terminated or truncated
    env.close()
    return total / environment.episodes


def random_play(environment: Environment, seed: int) -> float:
    space = environment.task.make_env().action_space
    space.seed(seed)
    return evaluate(environment, lambda obs: space.sample(), seed)


def constant_actions(environment: Environment, seed: int) -> list[float]:
    """Score each constant policy: every discrete action, or a Box's low, middle and high."""
    space: Any = environment.task.make_env().action_space
    if isinstance(space, Discrete):
        actions = list(range(space.n))
    else:
        actions = [space.low, (space.low + space.high) / 2, space.high]
    return [evaluate(environment, _always(action), seed) for action in actions]


def _always(action: Any) -> Act:
    return lambda obs: action
