"""The random generators that some code may draw from: the global ones, and those that it holds."""

import contextlib
import json
import random
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader

from bilevel.data.randomness import set_torch_state, torch_state
from bilevel.trees.containers import captured, parts

States = dict[str, Any]
"""By the generator's name."""

_DEPTH, _WIDTH, _VISITS = 6, 64, 2000
"""Limits on the search for generators, which must not go through a dataset's examples."""
_MAKE_DATA = ("__getitem__", "__getitems__", "__iter__", "__call__")
"""Methods that may draw from a generator of their module."""


class _Access(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], object]


def _of_python(generator: Any) -> _Access:
    return _Access(generator.getstate, lambda s: generator.setstate((s[0], tuple(s[1]), s[2])))


def _of_legacy_numpy(generator: Any) -> _Access:
    return _Access(lambda: generator.get_state(legacy=False), generator.set_state)


def _access(value: object) -> _Access | None:
    if isinstance(value, torch.Generator) and value is not torch.default_generator:
        return _Access(lambda: [value.get_state()], lambda state: value.set_state(state[0].cpu()))
    if isinstance(value, np.random.Generator):
        bits = value.bit_generator
        return _Access(lambda: bits.state, lambda state: setattr(bits, "state", state))
    if isinstance(value, np.random.RandomState):
        return _of_legacy_numpy(value)
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return _of_python(value)
    return None


_GLOBAL = {
    "torch": _Access(torch_state, set_torch_state),
    "numpy": _of_legacy_numpy(np.random),
    "python": _of_python(random),
}


class Generators:
    def __init__(self, *owners: object) -> None:
        own = dict(_search(owners))
        self._all = _GLOBAL | own
        self.own = list(own)
        """The names of those that the owners hold, which are their paths."""
        self.beyond_torch = [name for name in self._all if name != "torch"]

    def states(self, names: Iterable[str] | None = None) -> States:
        return {name: self._all[name].get() for name in (self._all if names is None else names)}

    def restore(self, states: Mapping[str, Any]) -> None:
        """From what `states` or `storable` returned."""
        for name in states.keys() & self._all.keys():
            state = states[name]
            self._all[name].set(json.loads(state) if isinstance(state, str) else state)

    @contextlib.contextmanager
    def untouched(self, names: Iterable[str] | None = None) -> Iterator[States]:
        """Put them back after the block."""
        outside = self.states(names)
        try:
            yield outside
        finally:
            self.restore(outside)


def storable(states: States) -> States:
    """As tensors and text, which load with `weights_only=True`."""
    return {
        name: state if isinstance(state, list | str) else json.dumps(state, default=_as_list)
        for name, state in states.items()
    }


def moved(before: States, after: States) -> list[str]:
    """The names of the generators that were drawn from in between."""
    return [name for name in after if not _same(before.get(name), after[name])]


def _as_list(array: Any) -> Any:
    return array.tolist()


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, dict):
        return all(_same(left[key], right[key]) for key in left)
    if isinstance(left, list):
        return len(left) == len(right) and all(map(torch.equal, left, right))
    return left.tobytes() == right.tobytes() if isinstance(left, np.ndarray) else left == right


def _search(owners: Iterable[object]) -> Iterator[tuple[str, _Access]]:
    """Nearest first, so that a loader's own generator leads."""
    pending = deque((str(index), owner, 0) for index, owner in enumerate(owners))
    seen: dict[int, object] = {}
    while pending and len(seen) < _VISITS:
        path, value, depth = pending.popleft()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if access := _access(value):
            yield path, access
        elif depth < _DEPTH:
            pending += [(f"{path}.{key}", part, depth + 1) for key, part in _held(value).items()]


def _held(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, types.FunctionType):
        return captured(value)
    if isinstance(value, DataLoader):
        return {key: part for key, part in vars(value).items() if key != "_iterator"}
    if isinstance(value, torch.nn.Module):
        held = {key: part for key, part in vars(value).items() if key[0] != "_"}
        return held | dict(value._modules.items())
    if isinstance(value, dict | list | tuple | deque) and len(value) > _WIDTH:
        return {}
    methods = {name: getattr(type(value), name, None) for name in _MAKE_DATA}
    return parts(value)[0] | {k: m for k, m in methods.items() if type(m) is types.FunctionType}


GLOBAL = Generators()
