"""Saves, restores and freezes the running statistics of Gymnasium's normalising wrappers.

A reset does not clear these statistics, so they are part of a run's state.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from rl_tasks.task import AnyEnv, layers

Statistics = dict[str, Any]
"""Plain data, keyed by the attribute's name and the wrapper's depth."""

_MOMENTS = ("obs_rms", "return_rms")
_UPDATES = "update_running_mean"
_NAMES = (*_MOMENTS, "discounted_reward", "accumulated_reward")


def read(env: AnyEnv) -> Statistics:
    found = {key: _plain(getattr(layer, name)) for key, layer, name in _holders(env)}
    for name in _inner_names(env):
        found[name] = [_plain(value) for value in env.unwrapped.get_attr(name)]  # type: ignore[union-attr]
    return found


def write(env: AnyEnv, statistics: Statistics, *, frozen: bool = False) -> None:
    """Set each statistic that the environment has a wrapper for. `frozen` stops their updates."""
    for key, layer, name in _holders(env):
        if key in statistics:
            setattr(layer, name, _restored(statistics[key]))
            if frozen:
                layer.update_running_mean = False
    vector: Any = env.unwrapped
    for name in _inner_names(env) if statistics else ():
        if len(statistics.get(name, ())) == vector.num_envs:
            vector.set_attr(name, [_restored(value) for value in statistics[name]])
            if frozen:
                vector.set_attr("update_running_mean", False)


def lend(env: AnyEnv, statistics: Statistics) -> Callable[[], None]:
    """Set and freeze the statistics, and return a function that restores the previous ones.

    Evaluation needs this, because a task's function may return the environment that training uses.
    """
    before = [(layer, name, getattr(layer, name)) for _, layer, name in _holders(env)]
    before += [(layer, _UPDATES, getattr(layer, _UPDATES, True)) for layer, _, _ in before]
    write(env, statistics, frozen=True)

    def restore() -> None:
        for layer, name, value in before:
            setattr(layer, name, value)

    return restore


def share(envs: Sequence[AnyEnv]) -> None:
    """Make copies of one environment all read and update the moments of the first copy."""
    for env in envs[1:]:
        for (_, layer, name), (_, first, _) in zip(_holders(env), _holders(envs[0]), strict=False):
            if name in _MOMENTS:
                setattr(layer, name, getattr(first, name))


def _holders(env: AnyEnv) -> Iterator[tuple[str, Any, str]]:
    """Yield (key, wrapper, attribute) for each statistic.

    The depth in a key counts only wrappers with that attribute, so other wrappers do not affect it.
    """
    for name in _NAMES:
        kind = RunningMeanStd if name in _MOMENTS else np.ndarray
        holders = [layer for layer in layers(env) if isinstance(vars(layer).get(name), kind)]
        yield from ((f"{name}.{depth}", layer, name) for depth, layer in enumerate(holders))


def _inner_names(env: AnyEnv) -> list[str]:
    """Return the names of the statistics that every environment inside a vector has."""
    if not isinstance(vector := env.unwrapped, SyncVectorEnv | AsyncVectorEnv):
        return []
    return [name for name in _NAMES if all(vector.call("has_wrapper_attr", name))]


def _plain(value: Any) -> Any:
    if isinstance(value, RunningMeanStd):
        return {"mean": _plain(value.mean), "var": _plain(value.var), "count": float(value.count)}
    return torch.from_numpy(np.array(value))


def _restored(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain.numpy().copy()
    moments = RunningMeanStd(plain["count"])
    moments.mean, moments.var = _restored(plain["mean"]), _restored(plain["var"])
    return moments
