"""Replay the batches of a long inner run, for a backward pass that recomputes its steps.

Batches are drawn again where that gives the same ones, and are kept otherwise. The buffers and the
loss's random draws are always replayed.
"""

import contextlib
import functools
import sys
import warnings
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from bilevel.binding.inner_data import InnerData
from bilevel.data import sharding
from bilevel.data.cursor import KeptDraws, Position, RewindWarning
from bilevel.data.randomness import States
from bilevel.data.reader import Batch, Reader, fingerprint
from bilevel.data.sources import Batches
from bilevel.state import Buffers
from bilevel.trees.containers import contents
from solvers.derivatives.objective import Objective
from solvers.errors import ProblemError
from solvers.inner.recording import BatchRecording

_TEST_BATCHES = 4
"""This many batches must come out the same when drawn again, before the kept ones are dropped."""
_REDRAWS = "can_draw_again"
"""The key in `Loss.known` under which later outer steps find whether the batches repeated."""
_OBJECTIVE_BYTES = 8_000
"""The memory that a kept objective takes beside its batch, mostly for its random state."""


class _StepMark(NamedTuple):
    """Everything that the objective of the next inner step depends on."""

    step: int
    random: States
    position: Position
    buffers: Buffers


def record(data: InnerData) -> BatchRecording:
    is_in_memory = data.has_one_batch or isinstance(data.stream.data, Sequence)
    return _RewindingRecording(data) if is_in_memory else _CheckedRecording(data)


class _RewindingRecording(BatchRecording):
    """Replays by rewinding a second stream over the data, so that training's stream stays put."""

    def __init__(self, data: InnerData) -> None:
        self._data, self._generators = data, data.loss.monitor.generators
        self._objectives: KeptDraws[Objective] = KeptDraws(keeps_new=False)

    @functools.cached_property
    def _replay_stream(self) -> Batches:
        return Batches(self._data.stream.data, self._data.stream.name)

    def next_objective(self, params: Tensor) -> Objective:
        return self._objectives.next(lambda: self._draw(params))

    def mark(self) -> _StepMark:
        step, data = self._objectives.position, self._data
        return _StepMark(step, self._generators.states(), data.stream.mark(), data.state.buffers)

    @contextlib.contextmanager
    def replaying(self) -> Iterator[None]:
        data, now = self._data, self.mark()
        self._data = data.fork(self._replay_stream)
        try:
            # A loader's batches are compared one by one here, so its own warning says nothing new.
            with warnings.catch_warnings(action="ignore", category=RewindWarning):
                yield
        finally:
            self.seek(now)  # the two streams share the loader's generators
            self._data = data

    def seek(self, mark: _StepMark, hold: bool = False) -> None:
        self._replay_stream.rewind(mark.position)
        self._objectives.position, self._data.state.buffers = mark.step, mark.buffers
        self._generators.restore(mark.random)

    def _draw(self, params: Tensor) -> Objective:
        return self._data.next_objective(params)


class _CheckedRecording(_RewindingRecording):
    """A recording of data that may give other batches when it is rewound.

    It keeps every objective until they outgrow `allowance`. If a few batches then come out the same
    when drawn again, it drops the objectives, and compares each later replay by fingerprint.

    A new objective communicates with the other ranks and a kept one does not, so all ranks take
    these decisions together.
    """

    def __init__(self, data: InnerData) -> None:
        super().__init__(data)
        # An iterable without a length may go on where it stopped, and so is presumed not to repeat.
        likely = data.stream.can_start_again and data.stream.length is not None
        self._known = data.loss.known
        self.can_draw_again = not self._max_over_ranks(not self._known.get(_REDRAWS, likely))
        self.seeks_slowly = bool(self._max_over_ranks(not Reader(data.stream.data).can_skip))
        self._keeps_all = self._objectives.keeps_new = True
        self._batch_bytes = 0
        self._fingerprints = array("q")
        self._test_marks: list[_StepMark] = []

    def drawn_bytes(self) -> int:
        return self._objectives.position * self._batch_bytes

    def seek(self, mark: _StepMark, hold: bool = False) -> None:
        super().seek(mark)
        if not self._keeps_all and mark.step not in self._objectives.items:
            self._objectives.items, self._objectives.keeps_new = {}, hold

    def _draw(self, params: Tensor) -> Objective:
        if (step := self._objectives.position) < len(self._fingerprints):
            objective = super()._draw(params)
            if fingerprint(self._data.batch) != self._fingerprints[step]:
                self._known[_REDRAWS] = False
                raise ProblemError(
                    f"Batch {step + 1} of inner_data was not the same when it was drawn again for "
                    "the backward pass. Let the data draw only from the global generators of "
                    "torch, NumPy or Python, or set unrolled's memory_mb to twice the size of all "
                    'the batches, which are then kept. For a few hyperparameters, solver="forward" '
                    "draws each batch once."
                )
            return objective
        if self._keeps_all and self.can_draw_again and self.kept_bytes > self.allowance:
            self._try_to_stop_keeping()
        objective = super()._draw(params)
        if self.can_draw_again:
            self._fingerprints.append(fingerprint(self._data.batch))
        if self._keeps_all:
            self._batch_bytes = self._max_over_ranks(_bytes_of(self._data.batch))
            self.kept_bytes += self._batch_bytes
        return objective

    def _try_to_stop_keeping(self) -> None:
        """Mark one more step. With enough marks, draw their batches again and compare them."""
        if len(self._test_marks) < _TEST_BATCHES:
            self._test_marks.append(self.mark())
            return
        with self.replaying():
            self.seek(self._test_marks[0])
            changed = not all(map(self._is_same_batch, self._test_marks))
        self._known[_REDRAWS] = self.can_draw_again = not self._max_over_ranks(changed)
        if self.can_draw_again:
            self._keeps_all = self._objectives.keeps_new = False
            self._objectives.items, self.kept_bytes = {}, 0

    def _is_same_batch(self, mark: _StepMark) -> bool:
        self._generators.restore(mark.random)  # the loss may have drawn between two batches
        return fingerprint(self._replay_stream.draw(lambda: None)) == self._fingerprints[mark.step]

    def _max_over_ranks(self, own: int) -> int:
        loss = self._data.loss
        return sharding.largest(int(own), loss.params.tensors[0].device) if loss.sharded else own


def _bytes_of(batch: Batch) -> int:
    sizes = (
        value.numel() * value.element_size()
        if isinstance(value, Tensor)
        else getattr(value, "nbytes", None) or sys.getsizeof(value)
        for _, value in contents(batch)
    )
    return _OBJECTIVE_BYTES + sum(sizes)
