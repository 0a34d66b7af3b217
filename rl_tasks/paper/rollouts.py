"""Plays one episode: through Gymnasium, which suits every task, or in a compiled loop."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from bilevel import BilevelWarning, NonFiniteError
from rl_tasks.features import Features
from rl_tasks.paper.policies import ReplayPolicy
from rl_tasks.spaces import Array
from rl_tasks.task import Env, Scorer, Task, reset

Played = tuple[Array, Array, Array, Array, bool]
"""Observations, actions, primary rewards, heuristics, and whether the episode terminated."""
PlayEpisode = Callable[[Env, ReplayPolicy, Any, int], Played]
"""Maps (environment, policy, features, seed) to one episode, which depends on nothing else."""

_UNMASKED = (
    "The replay learner plays actions that info['action_mask'] forbids. PPO obeys masks: use the "
    "method barfi, ppo-naive or ppo-primary, with none of the replay learner's settings."
)


def action_rng(seed: int) -> np.random.Generator:
    """Return a generator for actions, independent of that from `env.reset(seed=seed)`."""
    return np.random.default_rng([seed, 1])


def as_array(space: spaces.Space[Any], observations: Any) -> Array:
    """Copy one or more observations into an array of the type that networks read."""
    return np.array(observations, np.int64 if isinstance(space, spaces.Discrete) else np.float32)


def through_gymnasium(
    task: Task, env: Env, policy: ReplayPolicy, features: Features, seed: int
) -> Played:
    act, rng, space = policy.actor(features), action_rng(seed), env.observation_space
    score = Scorer(task)
    # Some environments write each observation into the same array.
    observation, info = reset(env, seed)
    observation = copy(observation)
    if "action_mask" in info:
        warnings.warn(_UNMASKED, BilevelWarning, stacklevel=1)
    observations, actions, rewards = [as_array(space, observation)], [], []
    terminated = truncated = False
    while not (terminated or truncated):
        if not np.isfinite(observations[-1]).all():
            break
        actions.append(act(observations[-1], policy.noise(rng, 1)[0]))
        action = policy.for_env(actions[-1])
        following, reward, terminated, truncated, info = env.step(action)
        rewards.append(score(observation, action, following, reward, info))
        observation = copy(following)
        observations.append(as_array(space, observation))
    if not np.isfinite(observations[-1]).all():
        raise NonFiniteError(
            f"The environment returned the observation {observation} at step {len(actions)}. "
            "Observations must be finite."
        )
    table = np.array(rewards, np.float32)
    return np.array(observations), np.array(actions), table[:, 0], table[:, 1:], bool(terminated)


def compiled(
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
