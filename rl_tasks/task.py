"""What a user brings: an environment, and heuristics that may or may not help."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import gymnasium
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from torch import nn

from bilevel import ProblemError
from rl_tasks.spaces import parts_of

Env = gymnasium.Env[Any, Any]
AnyEnv = Env | VectorEnv[Any, Any, Any]
RewardFunction = Callable[[Any, Any, Any, dict[str, Any]], float]
"""(observation, action, next observation, info) -> reward"""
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
    """One heuristic, or several in a list or by name. Each is a function of
    `(obs, action, next_obs, info)`, and is called for many episodes in turn.
    With none, r_φ is an intrinsic reward."""
    _: KW_ONLY
    primary_reward: RewardFunction | None = None
    """What you really want, as a function like a heuristic. The environment's own
    reward when left out."""
    policy: nn.Module | None = None
    """Maps a batch of observations to logits, or to means that are then squashed into the bounds.
    Observations are not normalised: they are float32, or int64 for categories, in a dict or tuple
    if their space is one. Outputs for several parts of an action lie end to end. It is copied, and
    run in evaluation mode."""
    reward: nn.Module | None = None
    """Maps (observations, primary [steps], aux [steps, heuristics]) to rewards. It is copied, and
    gets the rewards unscaled."""
    max_steps: int | None = None
    """Ends each episode after this many steps. Required if the environment has no time limit."""
    description: str = ""
    """A line for `barfi tasks`."""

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
        """The auxiliary rewards by name: `aux` for a lone one, and `aux_0`, … for a list."""
        if self.aux_reward is None:
            return {}
        if isinstance(self.aux_reward, Mapping):
            return {str(name): function for name, function in self.aux_reward.items()}
        if isinstance(self.aux_reward, Sequence):
            return {f"aux_{index}": function for index, function in enumerate(self.aux_reward)}
        return {"aux": self.aux_reward}

    def make_env(self) -> Any:
        """A new environment, checked and with its time limit in place."""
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


def spaces_of(env: AnyEnv) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
    """Of one observation and of one action."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def reset(env: Env, seed: int) -> tuple[Any, Any]:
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
    """The wrappers, from the outermost in."""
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
