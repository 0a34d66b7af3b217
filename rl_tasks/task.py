"""A user's task: an environment, its primary reward and its heuristics, with their checks."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from torch import Tensor, nn

from bilevel import NonFiniteError, ProblemError
from rl_tasks.spaces import parts_of

Env = gymnasium.Env[Any, Any]
AnyEnv = Env | VectorEnv[Any, Any, Any]
RewardFunction = Callable[[Any, Any, Any, dict[str, Any]], float]
"""(observation, action, next observation, info) -> reward"""
_LARGEST_REWARD = float(np.finfo(np.float32).max)
_SUPPORTED = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


@dataclass(frozen=True)
class Task:
    """An environment and its rewards.

    Observations and actions may be Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple
    of those. The replay learner takes only a Box or a Discrete.
    """

    env: str | Callable[[], AnyEnv]
    """A Gymnasium id, or a function that makes a new environment or a vector environment."""
    aux_reward: RewardFunction | Sequence[RewardFunction] | Mapping[str, RewardFunction] | None = (
        None
    )
    """One heuristic reward, or several in a list or a dict. Each is a function of `(obs, action,
    next_obs, info)`, and its calls for several episodes are interleaved. With no heuristic, BARFI
    learns an intrinsic reward."""
    _: KW_ONLY
    primary_reward: RewardFunction | None = None
    """The reward that you really want maximised, as a function with a heuristic's arguments. The
    default is the environment's own reward."""
    policy: nn.Module | None = None
    """A module that maps a batch of observations to logits, or to means that are then squashed into
    the action bounds. Observations are not normalised: they are float32, or int64 for categories,
    in a dict or tuple if their space is one. The outputs for the parts of an action are
    concatenated. Training uses a copy of the module, in evaluation mode."""
    reward: nn.Module | None = None
    """A module that maps (observations, primary [steps], aux [steps, heuristics]) to the learned
    rewards. It gets the rewards unscaled. Training uses a copy of the module."""
    max_steps: int | None = None
    """Ends each episode after this many steps. Required if the environment has no time limit."""
    description: str = ""
    """The task's line in `barfi tasks`."""

    def __post_init__(self) -> None:
        if not isinstance(self.env, str) and not callable(self.env):
            raise ProblemError(
                "env must be a Gymnasium id or a function that makes an environment, such as "
                f"`lambda: gymnasium.make(...)`, not {self.env!r}."
            )
        primary = [] if self.primary_reward is None else [("primary_reward", self.primary_reward)]
        for name, function in [*primary, *(("aux_reward", f) for f in self.heuristics.values())]:
            if not _takes_a_transition(function):
                raise ProblemError(
                    f"{name} must be a function of (obs, action, next_obs, info), not {function!r}."
                )
        for name in ("policy", "reward"):
            if not isinstance(getattr(self, name), nn.Module | None):
                raise ProblemError(f"{name} must be an nn.Module, not {getattr(self, name)!r}.")
        if self.max_steps is not None and (type(self.max_steps) is not int or self.max_steps < 1):
            raise ProblemError(f"max_steps must be a positive integer, not {self.max_steps!r}.")

    @property
    def heuristics(self) -> dict[str, RewardFunction]:
        """The auxiliary rewards by name: `aux` for a single one, and `aux_0`, … for a list."""
        if self.aux_reward is None:
            return {}
        if isinstance(self.aux_reward, Mapping):
            return {str(name): function for name, function in self.aux_reward.items()}
        if isinstance(self.aux_reward, Sequence):
            return {f"aux_{index}": function for index, function in enumerate(self.aux_reward)}
        return {"aux": self.aux_reward}

    def make_env(self) -> Any:
        """Make a new environment, check its spaces, and apply `max_steps`."""
        env = _from_id(self.env, self.max_steps) if isinstance(self.env, str) else self.env()
        if not isinstance(env, gymnasium.Env | VectorEnv):
            raise ProblemError(
                f"env must make a gymnasium.Env or a VectorEnv, not {type(env).__name__}."
            )
        try:
            _check_spaces(env)
            if isinstance(env, gymnasium.Env):
                if self.max_steps is not None and not isinstance(self.env, str):
                    env = TimeLimit(env, self.max_steps)
                time_limit(env)
        except ProblemError:
            env.close()
            raise
        return env


def has_modules(task: Task) -> bool:
    """Whether the user gave a module. Only then do BARFI's losses need `bilevel`'s guards."""
    return task.policy is not None or task.reward is not None


def spaces_of(env: AnyEnv) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
    """Return the observation and action spaces of a single environment, even inside a vector."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def reset(env: Env, seed: int) -> tuple[Any, Any]:
    """Reset an environment, and check that it follows Gymnasium's interface."""
    match env.reset(seed=seed):
        case (observation, Mapping() | None as info):
            return observation, info or {}
    raise ProblemError(
        "The environment's reset must return (observation, info), and its step (observation, "
        "reward, terminated, truncated, info), as in Gymnasium. info is a dict, and may be empty."
    )


def time_limit(env: Env) -> int:
    limits = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, TimeLimit)]
    if not limits:
        raise ProblemError(
            "The environment has no time limit, so an episode might never end. "
            "Give one, as in Task(..., max_steps=500)."
        )
    return min(limits)


def _takes_a_transition(function: Any) -> bool:
    try:
        inspect.signature(function).bind(*range(4))
    except ValueError:  # a built-in with no signature
        return True
    except TypeError:
        return False
    return True


def layers(env: AnyEnv) -> Iterator[Any]:
    """Yield an environment's wrappers, from the outermost to the innermost."""
    while isinstance(env, gymnasium.Wrapper | VectorWrapper):
        yield env
        env = env.env


def _from_id(name: str, max_steps: int | None) -> Env:
    try:
        return gymnasium.make(name, max_episode_steps=max_steps)
    except gymnasium.error.Error as error:
        raise ProblemError(f"Gymnasium cannot make {name!r}: {error}") from error


def _check_spaces(env: AnyEnv) -> None:
    observations, actions = spaces_of(env)
    for kind, space, remedy in (
        (
            "observation",
            observations,
            "Drop it with gymnasium.wrappers.FilterObservation, or use TransformObservation",
        ),
        ("action", actions, "Convert it with gymnasium.wrappers.TransformAction"),
    ):
        if not (parts := list(parts_of(space))):
            raise ProblemError(f"The {kind} space {space} is empty.")
        for path, part in parts:
            if not isinstance(part, _SUPPORTED):
                place = "".join(f"[{key!r}]" for key in path)
                raise ProblemError(
                    f"The {kind} space{place}, a {type(part).__name__}, is not supported: it must "
                    "be a Box, a Discrete, a MultiDiscrete or a MultiBinary, or a Dict or Tuple of "
                    f"those. {remedy}."
                )


class Scorer:
    """Computes and checks a transition's rewards: the primary one, then each heuristic."""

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
            if math.isnan(number) or abs(number) > _LARGEST_REWARD:
                raise NonFiniteError(
                    f"{self.sources[index]} returned the reward {number} for the observation "
                    f"{observation} and the action {action}. Rewards must be finite in float32."
                )
        return values


def check_outputs(network: nn.Module, observations: object, outputs: int) -> None:
    """Check that a user's policy maps a batch of two observations to the shape (2, outputs)."""
    kind = "nested as their space is"
    if isinstance(observations, Tensor):
        kind = f"of shape {tuple(observations.shape)} and type {observations.dtype}"
    wanted = f"policy must map observations {kind} to a tensor of shape {(2, outputs)}"
    try:
        given = network(observations)
    except (RuntimeError, TypeError, LookupError, AttributeError) as error:
        raise ProblemError(f"{wanted}, but it raised: {error}") from error
    found = tuple(given.shape) if torch.is_tensor(given) else type(given).__name__
    if found != (2, outputs):
        raise ProblemError(f"{wanted}, not {found}.")


def checked_rewards(rewards: object, steps: int) -> Tensor:
    """Return the result of a user's reward module, after checking its shape."""
    if not isinstance(rewards, Tensor) or rewards.shape != (steps,):
        raise ProblemError(
            "reward must return one number for each step, of shape "
            f"{(steps,)}, not {getattr(rewards, 'shape', type(rewards))}."
        )
    return rewards
