"""Batches, one at a time, from whatever the user gave as data."""

import copy
import dataclasses
import functools
import random
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from bilevel.door.randomness import TorchState, own_generator, replaying, torch_state
from bilevel.problem import Data
from solvers.errors import ProblemError

Batch = tuple[Any, ...]
"""The arguments that a loss takes after params and hyper: one batch, or none."""

_END = object()


class Batches:
    """An endless stream. Lists and loaders start again, and their position can be restored."""

    def __init__(self, data: Data | None, name: str, shuffled: bool = False) -> None:
        self.data: Any = data
        self.name = name
        self._shuffled = shuffled
        self._iterator: Iterator[Any] | None = None
        self._peeked: list[Batch] = []
        self._position = 0
        self._shuffle: TorchState = []
        self._own_shuffle: Tensor | None = None
        self._shares_generator = False
        """Whether a loaded state set the loader's own generator, which other streams move too."""
        self.depends_on_params = callable(data) and not hasattr(data, "__iter__")
        self.length = 1 if data is None else _length(data)
        """The batches in one pass, if that is known."""
        self.is_constant = self.length == 1 and isinstance(data, list | tuple | None)
        self.is_generator = isinstance(data, Iterator)
        self.can_start_again = not (self.is_generator or self.depends_on_params)
        self.repeats: bool | None = None
        """Whether the same random state gives the same pass, once that has been tried."""
        if self.length == 0:
            raise self.empty()

    def draw(self, params: Callable[[], Any]) -> Batch:
        if self._peeked:
            return self._peeked.pop()
        if self.data is None:
            return ()
        return (self.data(params()) if self.depends_on_params else self._next(),)

    def peek(self, params: Callable[[], Any]) -> Batch:
        self._peeked.append(self.draw(params))
        return self._peeked[0]

    def state_dict(self) -> dict[str, Any]:
        generator = own_generator(self.data)
        return {
            "position": self._position,
            "shuffle": self._shuffle,
            "own": self._own_shuffle,
            "own_now": generator and generator.get_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not self.is_generator:  # which cannot be wound back
            self._position, self._shuffle = state["position"], state["shuffle"]
            self._own_shuffle, self._iterator, self._peeked = state["own"], None, []
            self._shares_generator = state["own_now"] is not None
            if (generator := own_generator(self.data)) and self._shares_generator:
                generator.set_state(state["own_now"].cpu())

    def _next(self) -> Any:
        if isinstance(self.data, Sequence) and self._shuffled:
            epoch, index = divmod(self._position, len(self.data))
            self._position += 1
            return self.data[_order(epoch, len(self.data))[index]]
        if isinstance(self.data, Sequence):
            self._position = self._position % len(self.data) + 1
            return self.data[self._position - 1]
        if self._iterator is None and self._position:
            self._wind_forward()
        batch = _END if self._iterator is None else next(self._iterator, _END)
        if batch is _END:
            batch = self._start_pass()
        self._position += 1
        return batch

    def _start_pass(self) -> Any:
        generator = own_generator(self.data)
        self._shuffle = torch_state()
        self._own_shuffle = None if generator is None else generator.get_state()
        self._iterator = iter(self.data)
        if (batch := next(self._iterator, _END)) is _END:
            if not self.is_generator:
                raise self.empty()
            raise ProblemError(
                f"{self.name} ran dry after {self._position} batches: a generator is exhausted "
                "once and cannot start again. Pass a list, a DataLoader or an endless generator."
            )
        self._position = 0
        return batch

    def _wind_forward(self) -> None:
        """Repeat the current pass, in the same order, up to the saved position."""
        generator = own_generator(self.data)
        now = generator.get_state() if generator else None
        if generator and self._own_shuffle is not None:
            generator.set_state(self._own_shuffle)
        with replaying(self._shuffle):
            self._iterator = iter(self.data)
            for _ in range(self._position):
                next(self._iterator, None)
        if generator and now is not None and self._shares_generator:
            generator.set_state(now)

    def empty(self) -> ProblemError:
        return ProblemError(
            f"{self.name} is empty: it has no batches. With drop_last=True, a DataLoader needs "
            "at least batch_size examples."
        )


def twin(data: Any, **changes: Any) -> Any:
    """The same data, to be iterated beside the original. A loader gets workers of its own."""
    if isinstance(data, DataLoader) and data.persistent_workers:
        data = copy.copy(data)
        vars(data).update(_iterator=None, **changes)
    return data


def contents(batch: Any, objects: int = 2) -> Iterator[Any]:
    """Everything in a batch's containers, and in the attributes of so many levels of objects."""
    if isinstance(batch, Mapping | list | tuple):
        for item in batch.values() if isinstance(batch, Mapping) else batch:
            yield from contents(item, objects)
    elif dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        yield from contents([getattr(batch, f.name) for f in dataclasses.fields(batch)], objects)
    elif objects and hasattr(batch, "__dict__") and not isinstance(batch, Tensor | np.ndarray):
        yield from contents(vars(batch), objects - 1)
    else:
        yield batch


def examples_in(batch: Batch) -> int:
    """The length of the batch's first tensor, else of its first array, else 1."""
    found = list(contents(batch))
    arrays = (v for kind in (Tensor, np.ndarray) for v in found if isinstance(v, kind) and v.ndim)
    return next(map(len, arrays), 1)


@functools.lru_cache(maxsize=4)
def _order(epoch: int, length: int) -> list[int]:
    return random.Random(epoch).sample(range(length), length)


def _length(data: object) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except TypeError:  # a DataLoader over a stream
        return None
