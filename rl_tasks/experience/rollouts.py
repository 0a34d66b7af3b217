"""Play one episode: through Gymnasium, which suits every task, or in a compiled loop."""

import math
import warnings
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from bilevel import BilevelWarning, NonFiniteError, ProblemError
from rl_tasks.features import Array, Features
from rl_tasks.policies import Policy
from rl_tasks.task import Env, Task, reset

Played = tuple[Array, Array, Array, Array, bool]
"""Observations, actions, primary rewards, heuristics, and whether the episode terminated."""
Rollout = Callable[[Env, Policy, Any, int], Played]
"""(environment, policy, features, seed) -> one episode, which depends on nothing else."""

LARGEST = float(np.finfo(np.float32).max)
_UNMASKED = (
    "The replay learner plays actions that info['action_mask'] forbids. PPO obeys masks: use the "
    "method barfi, ppo-naive or ppo-primary, with none of the replay learner's settings."
)


def action_rng(seed: int) -> np.random.Generator:
    """A stream apart from the one that `env.reset(seed=seed)` gives the environment."""
    return np.random.default_rng([seed, 1])


def stored(space: spaces.Space[Any], observations: Any) -> Array:
    """A copy of one or more observations, in the type that networks read."""
    return np.array(observations, np.int64 if isinstance(space, spaces.Discrete) else np.float32)


def through_gymnasium(
    task: Task, env: Env, policy: Policy, features: Features, seed: int
) -> Played:
    act, rng, space = policy.actor(features), action_rng(seed), env.observation_space
    score = Scorer(task)
    # Some environments write each observation into the same array.
    observation, info = reset(env, seed)
    observation = copy(observation)
    if "action_mask" in info:
        warnings.warn(_UNMASKED, BilevelWarning, stacklevel=1)
    observations, actions, rewards = [stored(space, observation)], [], []
    terminated = truncated = False
    while not (terminated or truncated):
        if not np.isfinite(observations[-1]).all():
            break
        actions.append(act(observations[-1], policy.noise(rng, 1)[0]))
        action = policy.for_env(actions[-1])
        following, reward, terminated, truncated, info = env.step(action)
        rewards.append(score(observation, action, following, reward, info))
        observation = copy(following)
        observations.append(stored(space, observation))
    if not np.isfinite(observations[-1]).all():
        raise NonFiniteError(
            f"The environment returned the observation {observation} at step {len(actions)}. "
            "Observations must be finite."
        )
    table = np.array(rewards, np.float32)
    return np.array(observations), np.array(actions), table[:, 0], table[:, 1:], bool(terminated)


class Scorer:
    """Gives a transition's primary reward, then each heuristic's, and checks them."""

    def __init__(self, task: Task) -> None:
        self.primary, self.heuristics = task.primary_reward, task.heuristics
        source = "The environment" if self.primary is None else "primary_reward"
        self.sources = [source, *(f"The auxiliary reward {name!r}" for name in self.heuristics)]

    def __call__(
        self, observation: Any, action: Any, following: Any, reward: Any, info: dict[str, Any]
    ) -> list[float]:
        transition = (observation, action, following, info)
        values = [reward if self.primary is None else self.primary(*transition)]
        values += [heuristic(*transition) for heuristic in self.heuristics.values()]
        for index, value in enumerate(values):
            try:
                values[index] = number = float(value.item() if hasattr(value, "item") else value)
            except (TypeError, ValueError, RuntimeError):
                message = f"{self.sources[index]} returned {value!r}. A reward must be one number."
                raise ProblemError(message) from None
            if math.isnan(number) or abs(number) > LARGEST:
                raise NonFiniteError(
                    f"{self.sources[index]} returned the reward {number} for the observation "
                    f"{observation} and the action {action}. Rewards must be finite in float32."
                )
        return values


def compiled(
    play: Callable[..., Played],
    column: int,
    limit: int,
    env: Env,
    policy: Policy,
    basis: Any,
    seed: int,
) -> Played:
    """The episode that `through_gymnasium` would play, for one of the small environments."""
    env.reset(seed=seed)
    ((weight, bias),) = policy.layers()
    observations, actions, primary, heuristics, terminated = play(
        np.array(env.get_wrapper_attr("state"), float),
        env.np_random.random(limit),
        (basis.low, basis.span, weight, bias, policy.noise(action_rng(seed), limit)),
    )
    return observations, actions, primary, heuristics[:, [column]], terminated
