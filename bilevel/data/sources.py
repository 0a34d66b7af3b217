"""A problem's data as endless streams of batches and as repeatable passes."""

import contextlib
import copy
import itertools
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import torch

from bilevel.data import cursor, sharding
from bilevel.data.randomness import Generators, RandomStream
from bilevel.data.reader import Batch, fingerprint, is_plainly_indexed, read
from bilevel.data.sizes import Axis, BatchShapes, BatchSizer, shapes_of
from bilevel.problem import Data, Problem
from bilevel.trees.containers import accepts
from solvers.errors import BilevelWarning, ProblemError

LOOK_AHEAD = 1000
"""Data without a length counts as endless if it has more batches than this."""
MAX_BATCHES = 100_000
"""A pass that has more batches than this, and more than its own length, is refused as endless."""
_MAX_CACHED_SIZES = 1000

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
        self.length = 1 if data is None else known_length(data)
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
            # An older checkpoint lacks this key, and its run never counted the data. Counting now
            # could change the solver that the run continues with.
            self._was_counted = mark.get("endless", bool(mark["position"]))

    def _open(self, shuffled: bool) -> cursor.Cursor:
        if self.data is None or self.depends_on_params:
            return cursor.Cursor(self.data, self.name)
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


def known_length(data: object) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except (TypeError, NotImplementedError):  # a DataLoader over a dataset without a length
        return None


class Mark(NamedTuple):
    positions: dict[str, Any]
    random: RandomStream


class Sources:
    """The streams "inner", "outer" and "curvature", and "solver" for a solver's own batches."""

    def __init__(self, problem: Problem, device: torch.device, sharded: bool) -> None:
        self._device, self._sharded = device, sharded
        self._learns_from_steps = bool(problem.tasks or problem.inner_start or problem.inner_lr)
        self._streams = {
            name: Batches(getattr(problem, f"{name}_data"), f"{name}_data")
            for name in ("inner", "outer", "curvature")
        }
        self._lengths = {name: data.length for name, data in self._streams.items()}
        if sharded:  # all ranks must choose the same methods, and take as many steps
            self._lengths = {
                name: sharding.largest(length or 0, device) or None
                for name, length in self._lengths.items()
            }
        self._shares: dict[str, list[float] | None] = {}
        self._axes: dict[str, Axis | None] = {}
        self._sizes: dict[tuple[str, int], tuple[Any, int]] = {}
        """The sizes of batches in lists, by id. Each batch is held, so its id is not reused."""
        self.latest_tasks: Batch | None = None
        """With `tasks`, the batch of the latest inner solve."""
        # A solver has its own stream, so that training sees the same batches under every solver.
        source = self["inner" if problem.curvature_data is None else "curvature"]
        self._streams["solver"] = Batches(source.data, source.name, shuffled=True)

    def __getitem__(self, name: str) -> Batches:
        return self._streams[name]

    def measure(self, name: str) -> int | None:
        """Return the most batches that a pass has on any rank, counting them if necessary."""
        if self._lengths[name] is not None or not self[name].can_start_again:
            return self._lengths[name]
        length = self[name].measure()
        if not self._sharded:
            return length
        lengths, _ = sharding.from_every_rank([length])
        return None if None in lengths else max(lengths)

    def has_whole_inner(self, insist: bool) -> bool:
        """Return whether the inner loss can be a mean over a whole pass.

        With `insist`, a loader without a length is trusted to end, and is not counted.
        """
        if self._lengths["inner"] is not None or (insist and self["inner"].can_start_again):
            return True
        return not self._learns_from_steps and self.measure("inner") is not None

    def has_several(self, name: str) -> bool:
        """Return whether a stream has more than one batch, or an unknown number."""
        return self._lengths[name] != 1

    def examples(self, name: str, batch: Batch) -> int:
        """Count a batch's examples on all ranks. Batches that belong to no pass all count as 1."""
        if not (self[name].can_start_again and self.has_several(name)):
            return 1
        if known := self._sizes.get((name, id(batch[0]) if batch else 0)):
            return known[1]
        stream, own = self[name], shapes_of(batch)
        if name not in self._axes and isinstance(stream.data, list | tuple):
            shapes = [shapes_of((each,)) for each in stream.data]
            shapes = sharding.from_every_rank(shapes)[0] if self._sharded else shapes
            self._axes[name] = stream.sizer.axis(shapes)
        size = own.size(self._axes[name]) if name in self._axes else stream.sizer.size_alone(own)
        has_room = len(self._sizes) < _MAX_CACHED_SIZES
        if name in self._axes and batch and has_room and not self._sharded:
            self._sizes[name, id(batch[0])] = batch[0], size
        if self._sharded:
            return int(sharding.total(torch.tensor(size, device=self._device)))
        return size

    def shares(self, name: str) -> list[float] | None:
        """Return each batch's share of the examples, if the data is a list of several batches."""
        if name not in self._shares:
            data, self._shares[name] = self[name].data, None
            if isinstance(data, Sequence) and self.has_several(name):
                shapes = [shapes_of((batch,)) for batch in data]
                sizes, _ = sharding.batch_sizes(self[name].sizer, shapes, self._sharded)
                sizes = sharding.counts(sizes, self._device) if self._sharded else sizes
                total = sum(sizes)
                self._shares[name] = [size / total for size in sizes]
        return self._shares[name]

    def mark(self) -> Mark:
        return Mark(self.state_dict(), RandomStream(None))

    @contextlib.contextmanager
    def replaying(self, mark: Mark) -> Iterator[None]:
        """Run the block with the streams and the global generators as they were at `mark`.

        Both are put back afterwards. A Python generator cannot be rewound, and goes on where it is.
        """
        now = self.state_dict()
        self.load_state_dict(mark.positions)
        try:
            with copy.copy(mark.random).active():
                yield
        finally:
            self.load_state_dict(now)

    def state_dict(self) -> dict[str, Any]:
        return {name: data.mark() for name, data in self._streams.items()}

    def load_state_dict(self, positions: Mapping[str, Any]) -> None:
        for name, data in self._streams.items():
            data.rewind(positions[name])


class Pass:
    """One pass over the data that gives the same batches each time, in order and augmentation.

    It saves the random state that the pass began with, and holds the batches only if that state
    does not reproduce them.
    """

    def __init__(self, source: Batches) -> None:
        self._source, self.sizer = source, source.sizer
        self._held: list[Batch] | None = None
        if isinstance(source.data, list | tuple):
            self._held = [(batch,) for batch in source.data]
        elif source.length == 1 or not source.can_start_again:
            self._held = [source.draw(lambda: None) for _ in range(source.length or 1)]
        elif source.pass_repeats is not False:
            self.shapes = self._read_first_pass()
        if self._held is None and not source.pass_repeats:
            self._held = list(self._read())
        if self._held is not None:
            self.shapes = list(map(shapes_of, self._held))
        if not self.shapes:
            raise cursor.empty_data_error(source.name)

    def __len__(self) -> int:
        return len(self.shapes)

    def __iter__(self) -> Iterator[Any]:
        batches = self._replay() if self._held is None else self._held
        return (batch[0] for batch in batches)

    def _read_first_pass(self) -> list[BatchShapes]:
        """Return the batches' shapes. Once for each source, test whether a replay matches."""
        source = self._source
        self._generators = Generators(source.data)
        self._start = self._generators.states()
        if source.pass_repeats:
            return list(map(shapes_of, self._read()))
        seen = [(shapes_of(batch), fingerprint(batch)) for batch in self._read()]
        source.pass_repeats = [first for _, first in seen] == list(map(fingerprint, self._replay()))
        if not source.pass_repeats:
            warnings.warn(
                f"A pass over {source.name} cannot be repeated, so it is held in memory. To have "
                "it streamed, draw its randomness from the global generators of torch, NumPy or "
                "Python.",
                BilevelWarning,
                stacklevel=2,
            )
        return [shapes for shapes, _ in seen]

    def _read(self) -> Iterator[Batch]:
        for index, batch in enumerate(read(self._source.data)):
            if index >= max(MAX_BATCHES, self._source.length or 0):
                raise ProblemError(
                    f"{self._source.name} has not ended after {index:,} batches, so it has no "
                    "whole to go through. Give it an end, or take it batch by batch: with sgd or "
                    'adam in place of lbfgs, and solver="amigo" in place of whole_data.'
                )
            yield batch

    def _replay(self) -> Iterator[Batch]:
        states, batches = self._start, self._read()
        while True:
            # The loss runs between two batches, and must find the generators as it left them.
            with self._generators.replaying(states):
                batch, states = next(batches, None), self._generators.states()
            if batch is None:
                return
            yield batch
