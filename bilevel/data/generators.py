"""Find, save and restore the random generators that a loss or a dataset may draw from."""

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
from bilevel.data.torch_private import loader_attributes
from bilevel.trees.containers import captured, parts

States = dict[str, Any]
"""The states of some random generators, by name."""

_MAX_DEPTH, _MAX_WIDTH, _MAX_VISITS = 6, 64, 2000
"""Limits on the search for generators, which must not go through a dataset's examples."""
_DATA_METHODS = ("__getitem__", "__getitems__", "__iter__", "__call__")
"""The methods that make data. The search also covers the global variables that they read."""


class _Accessor(NamedTuple):
    """Reads and writes the state of one generator."""

    get: Callable[[], Any]
    set: Callable[[Any], object]


def _python_accessor(generator: Any) -> _Accessor:
    return _Accessor(generator.getstate, lambda s: generator.setstate((s[0], tuple(s[1]), s[2])))


def _legacy_numpy_accessor(generator: Any) -> _Accessor:
    return _Accessor(lambda: generator.get_state(legacy=False), generator.set_state)


def _accessor(value: object) -> _Accessor | None:
    if isinstance(value, torch.Generator) and value is not torch.default_generator:
        return _Accessor(lambda: [value.get_state()], lambda state: value.set_state(state[0].cpu()))
    if isinstance(value, np.random.Generator):
        bits = value.bit_generator
        return _Accessor(lambda: bits.state, lambda state: setattr(bits, "state", state))
    if isinstance(value, np.random.RandomState):
        return _legacy_numpy_accessor(value)
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return _python_accessor(value)
    return None


_GLOBAL = {
    "torch": _Accessor(torch_state, set_torch_state),
    "numpy": _legacy_numpy_accessor(np.random),
    "python": _python_accessor(random),
}


class Generators:
    """The global generators of torch, NumPy and Python, and any that `owners` hold."""

    def __init__(self, *owners: object) -> None:
        own = dict(_search(owners))
        self._all = _GLOBAL | own
        self.own = list(own)
        """The names of the owners' generators. A name is the path by which it was found."""
        self.beyond_torch = [name for name in self._all if name != "torch"]

    def states(self, names: Iterable[str] | None = None) -> States:
        """Return the current states of the named generators, or of all."""
        return {name: self._all[name].get() for name in (self._all if names is None else names)}

    def restore(self, states: Mapping[str, Any]) -> None:
        """Set the generators to what `states` or `storable` returned, ignoring unknown names."""
        for name in states.keys() & self._all.keys():
            state = states[name]
            self._all[name].set(json.loads(state) if isinstance(state, str) else state)

    @contextlib.contextmanager
    def untouched(self, names: Iterable[str] | None = None) -> Iterator[States]:
        """Restore the named generators, or all, after the block. Yield their states before it."""
        outside = self.states(names)
        try:
            yield outside
        finally:
            self.restore(outside)

    @contextlib.contextmanager
    def replaying(self, states: States) -> Iterator[None]:
        """Run the block with the generators in `states` set to them, then restore those."""
        with self.untouched(states):
            self.restore(states)
            yield


def storable(states: States) -> States:
    """Convert states to tensors and text, which load with `weights_only=True`."""
    return {
        name: state if isinstance(state, list | str) else json.dumps(state, default=_as_list)
        for name, state in states.items()
    }


def moved(before: States, after: States) -> list[str]:
    """Return the names in `after` whose state differs from that in `before`."""
    return [name for name in after if not _same(before.get(name), after[name])]


def _as_list(array: Any) -> Any:
    return array.tolist()


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, dict):
        return all(_same(left[key], right[key]) for key in left)
    if isinstance(left, list):
        return len(left) == len(right) and all(map(torch.equal, left, right))
    return left.tobytes() == right.tobytes() if isinstance(left, np.ndarray) else left == right


def _search(owners: Iterable[object]) -> Iterator[tuple[str, _Accessor]]:
    """Search breadth first, so that a loader's own generator comes first.

    Checkpoints store each state under its generator's path, so the order must not change.
    """
    pending = deque((str(index), owner, 0) for index, owner in enumerate(owners))
    seen: dict[int, object] = {}
    while pending and len(seen) < _MAX_VISITS:
        path, value, depth = pending.popleft()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if accessor := _accessor(value):
            yield path, accessor
        elif depth < _MAX_DEPTH:
            pending += [(f"{path}.{key}", part, depth + 1) for key, part in _held(value).items()]


def _held(value: Any) -> Mapping[Any, Any]:
    """Return the parts of `value` that may be a generator or lead to one."""
    if isinstance(value, types.FunctionType):
        return captured(value)
    if isinstance(value, DataLoader):
        return loader_attributes(value)
    if isinstance(value, torch.nn.Module):
        held = {key: part for key, part in vars(value).items() if key[0] != "_"}
        return held | dict(torch.nn.Module.named_children(value))
    if isinstance(value, dict | list | tuple | deque) and len(value) > _MAX_WIDTH:
        return {}
    methods = {name: getattr(type(value), name, None) for name in _DATA_METHODS}
    return parts(value)[0] | {k: m for k, m in methods.items() if type(m) is types.FunctionType}


GLOBAL = Generators()
