"""Reverse mode: backpropagate through one graph of all steps, or replay them from checkpoints."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solvers.derivatives.autodiff import vjp
from solvers.derivatives.objective import Objective
from solvers.errors import ConfigError
from solvers.inner.descent import Descent, Iterate
from solvers.inner.recording import BatchRecording
from solvers.unrolling.schedule import default_slots, stops
from solvers.vectors import Gradients, Tensors, add, norm

_MARK_BYTES = 40_000
"""The size of one mark of the data, which is mostly the states of the global random generators."""


class _Checkpoint(NamedTuple):
    """A saved state with its batch, so that reversing that one step needs no seek in the data."""

    at: Iterate
    objective: Objective
    mark_after: Any


class CheckpointedRun:
    """A run that keeps a few of its states, and replays from them to give its steps in reverse."""

    def __init__(self, descent: Descent, memory_mb: float | None) -> None:
        problem = descent.problem
        self.recording = (
            problem.record() if problem.record else BatchRecording(problem.next_objective)
        )
        recorded = replace(problem, next_objective=self.recording.next_objective)
        self.descent = Descent(recorded, descent.optimizer)
        self._memory_mb, self._slots = memory_mb, 1
        self._stretch = 0
        """The most steps in a row whose batches may be held while they are reversed."""
        self._kept: list[_Checkpoint] = []
        self._grad_norms, self._largest_norm = array("d"), 0.0
        self.steps = range(0)

    def run(self, at: Iterate) -> Iterate:
        """Take the steps for the first time."""
        descent, first, keep = self.descent, at.steps, {at.steps}
        while not descent.finished(at):
            objective = descent.draw(at.params)
            before, at = at, descent.step(at, objective)
            if before.steps == first:
                self._slots, self._stretch = self._share_memory(at, descent.budget - first)
                keep |= stops(first, descent.budget, self._slots)
            if before.steps in keep:
                self._keep(before, objective)
            self._grad_norms.append(_grad_norm(at))
            descent.problem.progress("training", at.steps, descent.budget)
        self.steps, self._largest_norm = range(first, at.steps), max(self._grad_norms, default=0.0)
        return at

    def backwards(self) -> Iterator[tuple[Iterate, Objective]]:
        """Yield each step's start and objective, last first. Use inside `recording.replaying()`."""
        # A new descent, because the first one still holds the solution's objective.
        descent = Descent(self.descent.problem, self.descent.optimizer)
        for step in reversed(self.steps):
            at, objective, mark = self._kept[-1]
            if at.steps < step:
                yield self._replay(descent, at, objective, mark, step)
                continue
            if len(self._kept) > 1:  # the first state stays, for another pull-back
                self._kept.pop()
            yield at, objective

    def repeated(self, before: Iterate, after: Iterate) -> bool:
        """Whether a replayed step had the same gradient norm as the original, up to rounding."""
        first_time = self._grad_norms[after.steps - 1 - self.steps.start]
        if abs(_grad_norm(after) - first_time) <= 0.05 * first_time + 1e-3 * self._largest_norm:
            return True
        # At a solution the gradient is all rounding, which differs between kernels.
        rounding = 100 * torch.finfo(self.descent.problem.layout.precision).eps
        start = before.params.detach()
        return norm(after.params.detach() - start) <= rounding * norm(start)

    def _replay(
        self, descent: Descent, at: Iterate, objective: Objective, mark: Any, step: int
    ) -> tuple[Iterate, Objective]:
        keep = stops(at.steps, step + 1, self._slots - len(self._kept) + 1)
        self.recording.seek(mark, hold=step - at.steps <= self._stretch)
        while at.steps < step:
            before, at = at, descent.step(at, objective)
            if before.steps in keep:
                self._keep(before, objective)
            objective = descent.draw(at.params)
        return at, objective

    def _keep(self, at: Iterate, objective: Objective) -> None:
        self._kept.append(_Checkpoint(at._replace(gradient=None), objective, self.recording.mark()))

    def _share_memory(self, at: Iterate, steps: int) -> tuple[int, int]:
        """Return how many states to keep, and how many steps' batches to hold."""
        recording, stretch = self.recording, 0
        if self._memory_mb is None:
            return default_slots(steps), steps // 5 if recording.seeks_slowly else 0
        memory, batch = int(self._memory_mb * 1e6), recording.drawn_bytes()
        slot = sum(tensor.nbytes for tensor in (at.params, *at.moments.values())) + _MARK_BYTES
        if 0 < batch * steps <= memory // 2 and memory // 2 >= 2 * slot:
            memory = recording.allowance = memory // 2
        else:
            slot, recording.allowance = slot + batch, 0
            if recording.seeks_slowly and memory // 2 >= 2 * slot:
                memory //= 2
                stretch = memory // batch
        if memory < 2 * slot:
            raise ConfigError(
                f"memory_mb: {self._memory_mb:g} MB does not hold two states of this run, each "
                f"of {slot / 1e6:.3g} MB. Raise it, or leave it out."
            )
        return min(memory // slot, steps), stretch


def _grad_norm(after: Iterate) -> float:
    assert after.gradient is not None
    return norm(after.gradient.detach())


@dataclass
class Adjoint:
    """The outer loss's gradient by hyper and by the optimiser's state, as it moves backwards."""

    hyper: Tensors
    by_state: dict[str, Tensor | None]
    by_hyper: Gradients

    def pull_through(self, before: Iterate, after: Iterate) -> None:
        """Backpropagate from `after` to `before`, which holds the leaves of its graph."""
        inputs, outputs = before.vectors(), after.vectors()
        cotangents = [self.by_state.get(name) for name in outputs]
        pulled = vjp(list(outputs.values()), [*inputs.values(), *self.hyper], cotangents)
        self.by_state = dict(zip(inputs, pulled, strict=False))
        self.by_hyper = add(self.by_hyper, pulled[len(inputs) :])

    def pull_through_replay(self, replay: CheckpointedRun, order: int) -> bool:
        """Backpropagate one replayed step at a time. Return whether the replay matched the run."""
        descent, repeats = replay.descent, True
        with replay.recording.replaying():
            for done, (at, objective) in enumerate(replay.backwards(), 1):
                before = at.as_leaves()
                after = descent.step(before, objective, order)
                repeats &= replay.repeated(before, after)
                self.pull_through(before, after)
                del after  # otherwise two graphs would be alive at once
                descent.problem.progress("backward pass", done, len(replay.steps))
        return repeats
