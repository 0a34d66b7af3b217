"""Find, save and replay the random generators that a loss or a dataset may draw from."""

import contextlib
import json
import operator
import random
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from bilevel.trees.containers import captured, parts
from solvers.errors import ConfigError
from solvers.torch_private import loader_attributes

States = dict[str, Any]

_MAX_DEPTH, _MAX_WIDTH, _MAX_VISITS = 6, 64, 2000
"""Limits on the search for generators, which must not go through a dataset's examples."""
_DATA_METHODS = ("__getitem__", "__getitems__", "__iter__", "__call__")
"""The methods that make data. The search also covers the global variables that they read."""
_NUMPY_FIELDS = ("bit_generator", "state", "has_gauss", "gauss")


class _Accessor(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], object]


def torch_state() -> list[Tensor]:
    """Return the state of torch's CPU generator, and then the states of the GPUs in use."""
    on_gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return [torch.get_rng_state(), *on_gpus]


def set_torch_state(state: list[Tensor]) -> None:
    torch.set_rng_state(state[0].cpu())
    if len(state) > 1 and torch.cuda.is_available():
        torch.cuda.set_rng_state_all([on_gpu.cpu() for on_gpu in state[1:]])


def _python_accessor(generator: Any) -> _Accessor:
    return _Accessor(generator.getstate, lambda s: generator.setstate((s[0], tuple(s[1]), s[2])))


def _legacy_numpy_accessor(generator: Any) -> _Accessor:
    def set_state(state: dict[str, Any]) -> None:
        if isinstance(key := state["state"].get("key"), np.ndarray):
            # NumPy reads a list several times as fast as an array.
            state = state | {"state": state["state"] | {"key": key.tolist()}}
        generator.set_state(state)

    return _Accessor(lambda: generator.get_state(legacy=False), set_state)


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
    as_list = operator.methodcaller("tolist")
    return {
        name: state if isinstance(state, list | str) else json.dumps(state, default=as_list)
        for name, state in states.items()
    }


def moved(before: States, after: States) -> list[str]:
    """Return the names in `after` whose state differs from that in `before`."""
    return [name for name in after if not _same(before.get(name), after[name])]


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


class Draws:
    """Makes every call of a loss on one batch draw the same numbers, such as dropout masks.

    The first `repeated` block draws as usual. Later ones leave the generators where they were.
    """

    def __init__(self, others: Generators | None = GLOBAL) -> None:
        """Torch's global generator is always watched. Watching `others` too takes longer."""
        self._generators, self._others = others or GLOBAL, others.beyond_torch if others else []
        self.were_made = False
        self.start: States = {}
        """The state before the first block of each generator that the block drew from."""

    @contextlib.contextmanager
    def repeated(self) -> Iterator[None]:
        generators = self._generators
        if not self.were_made:
            on_torch, before = torch_state(), self._others and generators.states(self._others)
            yield
            self.were_made = True
            if before:
                self.start = {n: before[n] for n in moved(before, generators.states(before))}
            if not all(map(torch.equal, on_torch, torch_state())):
                self.start["torch"] = on_torch
        elif self.start:
            with generators.replaying(self.start):
                yield
        else:
            yield


class RandomStream:
    """A private copy of the global generators, which starts from `seed` or else as they are now."""

    def __init__(self, seed: int | None) -> None:
        self._states = GLOBAL.states()
        if seed is not None:
            if not (isinstance(seed, int | np.integer) and 0 <= (seed := int(seed)) < 2**64):
                raise ConfigError(f"seed must be a whole number from 0 up, not {seed!r}.")
            with self.active():
                _seed_all(seed)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Use this state as the global one in the block. It advances only if the block succeeds."""
        with GLOBAL.untouched():
            GLOBAL.restore(self._states)
            yield
            self._states = GLOBAL.states()

    def state_dict(self) -> dict[str, Any]:
        """Return the states, with NumPy's as the list that its `set_state` takes."""
        name, bits, *gauss = map(self._states["numpy"].get, _NUMPY_FIELDS)
        return self._states | {"numpy": [name, bits["key"].tolist(), bits["pos"], *gauss]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        name, key, position, *gauss = state["numpy"]
        bits = {"key": np.array(key, dtype=np.uint32), "pos": position}
        on_numpy = dict(zip(_NUMPY_FIELDS, (name, bits, *gauss), strict=True))
        self._states = {"torch": state["torch"], "numpy": on_numpy, "python": state["python"]}


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Run the block with the global generators seeded, then restore them."""
    with GLOBAL.untouched():
        _seed_all(seed)
        yield


def _seed_all(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)
