"""The streams of batches of one problem: their lengths, batch sizes and positions."""

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from bilevel.data import sharding
from bilevel.data.batches import Batch, Batches
from bilevel.data.randomness import RandomStream
from bilevel.data.sizes import Axis, shapes_of
from bilevel.problem import Problem

_MAX_CACHED_SIZES = 1000


class Mark(NamedTuple):
    """The positions of a problem's streams, and the global random generators, at one moment."""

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
        if (
            name in self._axes
            and batch
            and not self._sharded
            and len(self._sizes) < _MAX_CACHED_SIZES
        ):
            self._sizes[name, id(batch[0])] = batch[0], size
        return sharding.count(size, self._device) if self._sharded else size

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
        """Note where every stream and the global random generators stand."""
        return Mark(self.state_dict(), RandomStream(None))

    def rewind(self, mark: Mark) -> None:
        """Put every stream back where it was at `mark`. The global generators stay as they are.

        A Python generator cannot be rewound, and goes on where it is.
        """
        self.load_state_dict(mark.positions)

    @contextlib.contextmanager
    def replaying(self, mark: Mark) -> Iterator[None]:
        """Run the block with the streams and the global generators as they were at `mark`.

        Both are put back afterwards, so a mark can be replayed any number of times.
        """
        now = self.state_dict()
        self.rewind(mark)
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
