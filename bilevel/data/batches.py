"""Batches, one at a time, from whatever the user gave as data."""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any

from bilevel.data import cursor
from bilevel.data.reader import Batch as Batch
from bilevel.data.reader import fingerprint, is_plainly_indexed, read
from bilevel.data.sizes import BatchSizer
from bilevel.problem import Data
from bilevel.trees.containers import accepts
from solvers.errors import ProblemError

LOOK_AHEAD = 1000
"""Data without a length counts as endless if it has more batches than this."""

_endless: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
"""The data that was found endless, by id, so that a loop of hypergradients counts it only once."""


class Batches:
    """An endless stream of batches from one data source. Lists and loaders start again."""

    def __init__(self, data: Data | None, name: str, shuffled: bool = False) -> None:
        """`shuffled` applies only to a sequence of batches. A loader does its own shuffling."""
        self.data: Any = data
        self.name = name
        self.sizer = BatchSizer(name)
        self.depends_on_params = callable(data) and not hasattr(data, "__iter__")
        if self.depends_on_params and not accepts(data, 1):
            raise ProblemError(
                f"A function as {name} must take one argument, the current params, and return a "
                "batch. Write `lambda params: ...`, or give a generator function's result."
            )
        self.is_generator = isinstance(data, Iterator)
        self.can_start_again = not (self.is_generator or self.depends_on_params)
        self._cursor = self._open(shuffled)
        self._is_loader = isinstance(self._cursor, cursor.LoaderCursor)
        self._peeked: list[Batch] = []
        self._was_counted = False
        self.pass_repeats: bool | None = None
        """Whether the same random state gives the same pass. It is `None` until `Pass` tries."""
        self.length = 1 if data is None else _length(data)
        """The number of batches in a pass, if known. Above 1 it may be the data's own estimate."""
        if self._is_loader and self.length in (0, 1) and not is_plainly_indexed(data):
            self.length = self._count(otherwise=self.length or None)
        self.is_constant = self.length == 1 and isinstance(data, list | tuple | None)
        if self.length == 0:
            raise cursor.empty_data_error(name)

    def draw(self, params: Callable[[], Any]) -> Batch:
        """Take the next batch. Only a data function calls `params`, for the current params."""
        return self._peeked.pop(0) if self._peeked else self._cursor.next(params)

    def peek(self, params: Callable[[], Any]) -> Batch:
        """Return the next batch, and leave it in the stream."""
        self._peeked.insert(0, self.draw(params))
        return self._peeked[0]

    def measure(self) -> int | None:
        """Return `length`, after counting the batches if the data does not tell it."""
        if self.length is None and self._is_loader and not self._was_counted:
            self.length, self._was_counted = self._count(), True
        return self.length

    def mark(self) -> cursor.Position:
        """Return the stream's position, which lies after any batch that was peeked at."""
        mark = self._cursor.mark()
        if self._is_loader:
            mark["endless"] = self._was_counted and self.length is None
        return mark

    def rewind(self, mark: cursor.Position) -> None:
        self._cursor.rewind(mark)
        if not self.is_generator:
            self._peeked = []
        if self._is_loader:
            # A run stored without this key never counted its data. Counting now could change the
            # solver that it continues with.
            self._was_counted = mark.get("endless", bool(mark["position"]))

    def _open(self, shuffled: bool) -> cursor.Cursor:
        if self.data is None or self.depends_on_params:
            return cursor.FunctionCursor(self.data, self.name)
        if self.is_generator:
            return cursor.GeneratorCursor(self.data, self.name)
        if isinstance(self.data, Sequence):
            return cursor.SequenceCursor(self.data, self.name, shuffled)
        return cursor.LoaderCursor(self.data, self.name)

    def _count(self, otherwise: int | None = None) -> int | None:
        """Count the batches in a pass, or return `None` if the data is endless.

        Counting would use up an iterable that goes on where it stopped. For such an iterable,
        return `otherwise`, and keep the batches that were read for the next draws.
        """
        if id(self.data) in _endless:
            return None
        with self._cursor.generators.untouched():
            first = list(itertools.islice(read(self.data), 1))
        with self._cursor.generators.untouched():
            again = list(itertools.islice(batches := read(self.data), 1))
            if fingerprint(first) != fingerprint(again):
                self._peeked += first + again
                return otherwise
            count = len(again) + sum(1 for _ in itertools.islice(batches, LOOK_AHEAD))
        if count <= LOOK_AHEAD:
            return count
        with contextlib.suppress(TypeError):  # some objects take no weak reference
            _endless[id(self.data)] = self.data
        return None


def _length(data: object) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except (TypeError, NotImplementedError):  # a DataLoader over a dataset without a length
        return None
