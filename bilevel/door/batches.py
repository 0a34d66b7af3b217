"""Batches, one at a time, from whatever the user gave as data."""

from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any

import torch
from torch import Tensor

from bilevel.door.randomness import TorchState, replaying, torch_state
from bilevel.problem import Data
from bilevel.trees.structure import leaves
from solvers.errors import ProblemError

Batch = tuple[Any, ...]
"""The arguments that a loss takes after params and hyper: one batch, or none."""

_END = object()


class Batches:
    """An endless stream. Lists and loaders start again, and their position can be restored."""

    def __init__(self, data: Data | None, name: str) -> None:
        self._data: Any = data
        self._name = name
        self._iterator: Iterator[Any] | None = None
        self._peeked: list[Batch] = []
        self._position = 0
        self._shuffle: TorchState = []
        self._own_shuffle: Tensor | None = None
        self.depends_on_params = callable(data) and not hasattr(data, "__iter__")
        self.length = 1 if data is None else _length(data)
        """The batches in one pass, if that is known."""
        self.is_constant = self.length == 1 and isinstance(data, list | tuple | None)
        if self.length == 0:
            raise self._empty()

    def draw(self, params: Callable[[], Any]) -> Batch:
        if self._peeked:
            return self._peeked.pop()
        if self._data is None:
            return ()
        return (self._data(params()) if self.depends_on_params else self._next(),)

    def peek(self, params: Callable[[], Any]) -> Batch:
        self._peeked.append(self.draw(params))
        return self._peeked[0]

    def state_dict(self) -> dict[str, Any]:
        return {"position": self._position, "shuffle": self._shuffle, "own": self._own_shuffle}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not isinstance(self._data, Iterator):  # a generator cannot be wound back
            self._position, self._shuffle = state["position"], state["shuffle"]
            self._own_shuffle, self._iterator, self._peeked = state["own"], None, []

    def _next(self) -> Any:
        if isinstance(self._data, Sequence):
            self._position = self._position % len(self._data) + 1
            return self._data[self._position - 1]
        if self._iterator is None and self._position:
            self._wind_forward()
        batch = _END if self._iterator is None else next(self._iterator, _END)
        if batch is _END:
            batch = self._start_pass()
        self._position += 1
        return batch

    def _start_pass(self) -> Any:
        generator = self._own_generator()
        self._shuffle = torch_state()
        self._own_shuffle = None if generator is None else generator.get_state()
        self._iterator = iter(self._data)
        if (batch := next(self._iterator, _END)) is _END:
            if not isinstance(self._data, Iterator):
                raise self._empty()
            raise ProblemError(
                f"{self._name} ran dry after {self._position} batches: a generator is exhausted "
                "once and cannot start again. Pass a list, a DataLoader or an endless generator."
            )
        self._position = 0
        return batch

    def _wind_forward(self) -> None:
        """Repeat the current pass, in the same order, up to the saved position."""
        if (generator := self._own_generator()) is not None and self._own_shuffle is not None:
            generator.set_state(self._own_shuffle)
        with replaying(self._shuffle):
            self._iterator = iter(self._data)
            for _ in range(self._position):
                next(self._iterator, None)

    def _own_generator(self) -> torch.Generator | None:
        owners = (self._data, getattr(self._data, "sampler", None))
        generators = (getattr(owner, "generator", None) for owner in owners)
        return next((g for g in generators if isinstance(g, torch.Generator)), None)

    def _empty(self) -> ProblemError:
        return ProblemError(
            f"{self._name} is empty: it has no batches. With drop_last=True, a DataLoader needs "
            "at least batch_size examples."
        )


def examples_in(batch: Batch) -> int:
    """The length of the batch's first tensor, or 1 if it has none."""
    tensors = (leaf for _, leaf in leaves(batch) if isinstance(leaf, Tensor) and leaf.ndim)
    return next(map(len, tensors), 1)


def _length(data: object) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except TypeError:  # a DataLoader over a stream
        return None
