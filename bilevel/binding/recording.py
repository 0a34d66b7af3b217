"""The batches of a long run, drawn again where that gives the same ones, and kept otherwise."""

import contextlib
import functools
import sys
import warnings
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from bilevel.binding.inner_data import InnerData
from bilevel.data import sharding
from bilevel.data.batches import Batch, Batches
from bilevel.data.fingerprint import fingerprint
from bilevel.data.generators import States
from bilevel.data.reader import Reader
from bilevel.losses.loss import Buffers
from bilevel.trees.containers import contents
from solvers.derivatives.objective import Objective
from solvers.errors import ProblemError
from solvers.inner.recording import Recording

_TRIAL = 4
"""So many batches must come again unchanged before any is let go."""
_OBJECTIVE_BYTES = 8_000
"""What a kept batch brings with it, mostly the random state of its loss."""


class _Mark(NamedTuple):
    drawn: int
    random: States
    position: dict[str, Any]
    buffers: Buffers


def record(data: InnerData) -> Recording:
    """Dropout and buffers are always replayed. Only batches may have to be kept."""
    is_free = data.has_one_batch or isinstance(data.stream.data, Sequence)
    return _Rewinding(data) if is_free else _Keeping(data)


class _Rewinding(Recording):
    """Replays on a stream of its own, so that training's stays where it is."""

    def __init__(self, data: InnerData) -> None:
        self._data, self._drawn = data, 0
        self._generators = data.level.monitor.generators

    @functools.cached_property
    def _twin(self) -> Batches:
        return Batches(self._data.stream.data, self._data.stream.name)

    def next_objective(self, params: Tensor) -> Objective:
        self._drawn += 1
        return self._data.next_objective(params)

    def mark(self) -> _Mark:
        data = self._data
        return _Mark(self._drawn, self._generators.states(), data.stream.state_dict(), data.buffers)

    @contextlib.contextmanager
    def replaying(self) -> Iterator[None]:
        data, now = self._data, self.mark()
        self._data = data.fork(self._twin)
        try:
            with warnings.catch_warnings():  # each batch is checked here, and kept if need be
                warnings.filterwarnings("ignore", "inner_data could not be brought back")
                yield
        finally:
            self.seek(now)  # the two streams share the loader's generators
            self._data = data

    def seek(self, mark: _Mark, hold: bool = False) -> None:
        self._twin.load_state_dict(mark.position)
        self._drawn, self._data.buffers = mark.drawn, mark.buffers
        self._generators.restore(mark.random)


class _Keeping(_Rewinding):
    """Keeps every objective, until they outgrow the allowance and their batches pass a trial.

    A new objective talks to the other ranks and a kept one does not, so they all decide together.
    """

    def __init__(self, data: InnerData) -> None:
        super().__init__(data)
        self.can_draw_again = not self._largest(not data.can_draw_again)
        self.seeks_slowly = bool(self._largest(not Reader(data.stream.data).can_skip))
        self._kept: list[Objective] | None = []
        self._held: dict[int, Objective] = {}
        self._holds, self._batch_bytes = False, 0
        self._fingerprints = array("q")
        self._on_trial: list[_Mark] = []

    def next_objective(self, params: Tensor) -> Objective:
        if self._kept is not None and self._drawn < len(self._kept):
            self._drawn += 1
            return self._kept[self._drawn - 1]
        if self._drawn < len(self._fingerprints):
            return self._draw_again(params)
        if self._kept is not None and self.can_draw_again and self.kept_bytes > self.allowance:
            self._advance_trial()
        objective = super().next_objective(params)
        if self.can_draw_again:
            self._fingerprints.append(fingerprint(self._data.batch))
        if self._kept is not None:
            self._kept.append(objective)
            self._batch_bytes = self._largest(_bytes_of(self._data.batch))
            self.kept_bytes += self._batch_bytes
        return objective

    def drawn_bytes(self) -> int:
        return self._drawn * self._batch_bytes

    def seek(self, mark: _Mark, hold: bool = False) -> None:
        super().seek(mark)
        if mark.drawn not in self._held:
            self._held, self._holds = {}, hold

    def _draw_again(self, params: Tensor) -> Objective:
        if (index := self._drawn) in self._held:
            self._drawn += 1
            return self._held[index]
        objective = super().next_objective(params)
        if fingerprint(self._data.batch) != self._fingerprints[index]:
            raise self._changed()
        if self._holds:
            self._held[index] = objective
        return objective

    def _largest(self, own: int) -> int:
        level = self._data.level
        return sharding.largest(int(own), level.params.tensors[0].device) if level.sharded else own

    def _advance_trial(self) -> None:
        if len(self._on_trial) < _TRIAL:
            self._on_trial.append(self.mark())
            return
        with self.replaying():
            self.seek(self._on_trial[0])
            changed = not all(map(self._comes_again, self._on_trial))
        self._data.can_draw_again = self.can_draw_again = not self._largest(changed)
        if self.can_draw_again:
            self._kept, self.kept_bytes = None, 0

    def _comes_again(self, mark: _Mark) -> bool:
        self._generators.restore(mark.random)  # the loss may have drawn between two batches
        return fingerprint(self._twin.draw(lambda: None)) == self._fingerprints[mark.drawn]

    def _changed(self) -> ProblemError:
        self._data.can_draw_again = False
        return ProblemError(
            f"Batch {self._drawn} of inner_data was not the same when it was drawn again for the "
            "backward pass. Let the data draw only from the global generators of torch, NumPy or "
            "Python, or set unrolled's memory_mb to twice the size of all the batches, which are "
            'then kept. For a few hyperparameters, solver="forward" draws each batch once.'
        )


def _bytes_of(batch: Batch) -> int:
    return _OBJECTIVE_BYTES + sum(_size(value) for _, value in contents(batch))


def _size(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.numel() * value.element_size()
    return getattr(value, "nbytes", None) or sys.getsizeof(value)
