"""The running statistics of Gymnasium's normalising wrappers, which no reset clears."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from rl_tasks.task import AnyEnv, layers

Statistics = dict[str, Any]
"""By the wrapper's depth and the attribute's name, as plain data."""

_MOMENTS = ("obs_rms", "return_rms")
_UPDATES = "update_running_mean"
_NAMES = (*_MOMENTS, "discounted_reward", "accumulated_reward")


def read(env: AnyEnv) -> Statistics:
    found = {key: _plain(getattr(layer, name)) for key, layer, name in _holders(env)}
    for name in _inner_names(env):
        found[name] = [_plain(value) for value in env.unwrapped.get_attr(name)]  # type: ignore[union-attr]
    return found


def write(env: AnyEnv, statistics: Statistics, *, frozen: bool = False) -> None:
    """Give the environment those that it has a place for. If `frozen`, they then stay fixed."""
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
    """Fix them until the result is called: a task's function may give training the same object."""
    before = [(layer, name, getattr(layer, name)) for _, layer, name in _holders(env)]
    before += [(layer, _UPDATES, getattr(layer, _UPDATES, True)) for layer, _, _ in before]
    write(env, statistics, frozen=True)

    def give_back() -> None:
        for layer, name, value in before:
            setattr(layer, name, value)

    return give_back


def share(envs: Sequence[AnyEnv]) -> None:
    """Have copies of one environment all use, and add to, the moments of the first."""
    for env in envs[1:]:
        for (_, layer, name), (_, first, _) in zip(_holders(env), _holders(envs[0]), strict=False):
            if name in _MOMENTS:
                setattr(layer, name, getattr(first, name))


def _holders(env: AnyEnv) -> Iterator[tuple[str, Any, str]]:
    """Depth counts only wrappers that hold the name, so other wrappers may come and go."""
    for name in _NAMES:
        kind = RunningMeanStd if name in _MOMENTS else np.ndarray
        holders = [layer for layer in layers(env) if isinstance(vars(layer).get(name), kind)]
        yield from ((f"{name}.{depth}", layer, name) for depth, layer in enumerate(holders))


def _inner_names(env: AnyEnv) -> list[str]:
    """Of the statistics inside each environment of a vector."""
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
