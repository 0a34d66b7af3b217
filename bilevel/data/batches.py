"""Batches, one at a time, from whatever the user gave as data."""

import contextlib
import functools
import itertools
import random
import weakref
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any

from bilevel.data.cursor import Cursor
from bilevel.data.fingerprint import fingerprint
from bilevel.data.generators import GLOBAL, Generators, storable
from bilevel.data.reader import Batch as Batch
from bilevel.data.reader import is_plainly_indexed, read
from bilevel.data.sizes import Scale
from bilevel.data.unwindable import Unwindable
from bilevel.problem import Data
from bilevel.trees.containers import accepts
from solvers.errors import ProblemError

LOOK_AHEAD = 1000
"""Where a default depends on it, data without a length is endless if it has more batches."""

_endless: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
"""So that a loop of single hypergradients looks ahead only once."""


class Batches:
    """An endless stream. Lists and loaders start again, and their position can be restored."""

    def __init__(self, data: Data | None, name: str, shuffled: bool = False) -> None:
        self.data: Any = data
        self.name = name
        self.scale = Scale(name)
        self._shuffled = shuffled
        self._peeked: list[Batch] = []
        self._position = 0
        self.depends_on_params = callable(data) and not hasattr(data, "__iter__")
        if self.depends_on_params and not accepts(data, 1):
            raise ProblemError(
                f"A function as {name} must take one argument, the current params, and return a "
                "batch. Write `lambda params: ...`, or give a generator function's result."
            )
        self.is_generator = isinstance(data, Iterator)
        self._generated = Unwindable(data, name) if isinstance(data, Iterator) else None
        self.can_start_again = not (self.is_generator or self.depends_on_params)
        is_indexed = data is None or isinstance(data, Sequence)
        self._cursor = Cursor(data, name) if self.can_start_again and not is_indexed else None
        self.repeats: bool | None = None
        """Whether the same random state gives the same pass, once that has been tried."""
        self._measured = False
        self.length = 1 if data is None else _length(data)
        """The batches in one pass, if that is known. Above 1 it may be the data's own estimate."""
        if self._cursor and self.length in (0, 1) and not is_plainly_indexed(data):
            self.length = self._count(self._cursor, otherwise=self.length or None)
        self.is_constant = self.length == 1 and isinstance(data, list | tuple | None)
        if self.length == 0:
            raise self.empty()

    def draw(self, params: Callable[[], Any]) -> Batch:
        if self._peeked:
            return self._peeked.pop(0)
        if self.data is None:
            return ()
        return (self.data(params()),) if self.depends_on_params else self._next()

    def peek(self, params: Callable[[], Any]) -> Batch:
        self._peeked.insert(0, self.draw(params))
        return self._peeked[0]

    def measure(self) -> int | None:
        """`length`, counted if the data does not tell it."""
        if self.length is None and self._cursor and not self._measured:
            self.length, self._measured = self._count(self._cursor), True
        return self.length

    def state_dict(self) -> dict[str, Any]:
        if self._generated:
            return self._generated.state_dict()
        if self._cursor is None:
            own = self._generators.states(self._generators.own)
            return {"position": self._position} | ({"generators": storable(own)} if own else {})
        return self._cursor.state_dict() | {"endless": self._measured and self.length is None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self._generated:
            self._generated.load_state_dict(state)
            return
        self._position, self._peeked = state["position"], []
        if self._cursor is None:
            self._generators.restore(state.get("generators", {}))
        if self._cursor:
            self._cursor.load_state_dict(state)
            # A run from before streams were measured goes on with the methods that it had.
            self._measured = state.get("endless", bool(state["position"]))

    def empty(self) -> ProblemError:
        return ProblemError(
            f"{self.name} is empty: it has no batches. With drop_last=True, a DataLoader needs "
            "at least batch_size examples."
        )

    @functools.cached_property
    def _generators(self) -> Generators:
        """Those that a function, or a sequence that makes its batches, holds."""
        return GLOBAL if isinstance(self.data, list | tuple | None) else Generators(self.data)

    def _next(self) -> Batch:
        if self._cursor:
            if (batch := self._cursor.next()) is None:
                raise self.empty()
            return batch
        if self._generated:
            return self._generated.next()
        if self._shuffled:
            epoch, index = divmod(self._position, len(self.data))
            self._position += 1
            return (self.data[_order(epoch, len(self.data))[index]],)
        self._position = self._position % len(self.data) + 1
        return (self.data[self._position - 1],)

    def _count(self, cursor: Cursor, otherwise: int | None = None) -> int | None:
        """`otherwise` is for a stream that goes on where it was, which counting would use up."""
        if id(self.data) in _endless:
            return None
        with cursor.generators.untouched():
            first = list(itertools.islice(read(self.data), 1))
        with cursor.generators.untouched():
            again = list(itertools.islice(batches := read(self.data), 1))
            if fingerprint(first) != fingerprint(again):
                self._peeked += first + again
                return otherwise
            count = len(again) + sum(1 for _ in itertools.islice(batches, LOOK_AHEAD))
        if count <= LOOK_AHEAD:
            return count
        with contextlib.suppress(TypeError):  # it takes no weak reference
            _endless[id(self.data)] = self.data
        return None


@functools.lru_cache(maxsize=4)
def _order(epoch: int, length: int) -> list[int]:
    return random.Random(epoch).sample(range(length), length)


def _length(data: object) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except (TypeError, NotImplementedError):  # a DataLoader over a stream
        return None
