"""The outer loss as a plain function of hyper, for finite differences."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.binding.outer_loss import OuterLoss
from bilevel.data.batches import Batches
from bilevel.data.passes import Pass
from bilevel.data.randomness import replaying, torch_state
from bilevel.outer_step import Derivative, OuterStep
from bilevel.problem import Data, Problem
from bilevel.ranges import Ranges
from bilevel.state import State
from bilevel.trees.structure import Structure
from solvers.base import Solver
from solvers.errors import NonFiniteError
from solvers.inner.descent import solve_inner
from solvers.inner.problem import InnerProblem
from solvers.vectors import Gradients, Layout

Change = Callable[[InnerProblem], InnerProblem]


class Repeatable:
    """A problem that sees the same batches and the same random draws each time it is solved.

    Shifts and gradients are in the free units of hyper's constraints, so no shift leaves a range.
    """

    def __init__(self, problem: Problem) -> None:
        self._draws = torch_state()
        self._recordings: list[_Recording] = []
        self._change: Change = lambda inner: inner
        hyper = Structure(problem.hyper, "hyper")
        self._hyper = [tensor.detach() for tensor in hyper.tensors]
        self._ranges, self.layout = Ranges(problem.constraints, hyper), Layout(self._hyper)
        self.free = self.layout.join(self._ranges.free(self._hyper))
        self.units = self.layout.join(self._ranges.units(self._hyper))
        """For each entry, a change that is large."""
        inner_data = self._record(problem.inner_data, "inner_data")
        shared = problem.tasks and problem.outer_data is problem.inner_data
        self.problem = replace(
            problem,
            inner_data=inner_data,
            outer_data=inner_data if shared else self._record(problem.outer_data, "outer_data"),
            curvature_data=self._record(problem.curvature_data, "curvature_data"),
        )

    def changed(self, change: Change) -> Self:
        """The same batches and draws, with another inner problem."""
        other = copy.copy(self)
        other._change = change
        return other

    def differentiate(self, solver: Solver) -> tuple[OuterStep, Derivative]:
        binding, state = self._open(self.problem)
        with replaying(self._draws):
            step = OuterStep(binding, solver, state)
            return step, step.differentiate()

    def free_gradient(self, gradients: Gradients) -> Tensor:
        return self.layout.join(self._ranges.free_gradient(self._hyper, gradients))

    def outer_loss(self, shift: Tensor, whole: bool) -> float:
        """The outer loss after the inner problem is solved anew at hyper + shift."""
        problem = self.problem
        if problem.inner_steps == 0 and problem.inner_start is None:
            problem = replace(problem, inner_steps=None, inner_optimizer=None, inner_lr=None)
        binding, state = self._open(problem)
        free = self.layout.join(self._ranges.free(state.hyper)).detach() + shift
        moved = self._ranges.moved(state.hyper, self.layout.split(free))
        state.hyper = self.layout.leaves(self.layout.join(moved))
        with replaying(self._draws):
            try:
                state.params = solve_inner(binding.inner_problem(state)).params
                outer = OuterLoss(binding, state)
                return (outer.on_whole_data() if whole else outer.on_next_batch()).loss
            except NonFiniteError:  # as past a saddle, which the findings will name
                return math.inf

    def slope(self, direction: Tensor, step: float, whole: bool) -> tuple[float, float]:
        """The derivative along a direction, and how much it changes with the step."""
        near, far = (
            (self.outer_loss(size * direction, whole) - self.outer_loss(-size * direction, whole))
            / (2 * size)
            for size in (step, 2 * step)
        )
        return (4 * near - far) / 3, abs(near - far)

    def _open(self, problem: Problem) -> tuple[Binding, State]:
        for recording in self._recordings:
            recording.position = 0
        binding = _ChangedBinding(problem, self._change)
        return binding, binding.initial_state()

    def _record(self, data: Data | None, name: str) -> Data | None:
        if data is None:
            return None
        batches = Batches(data, name)
        if batches.measure() and not batches.depends_on_params:
            whole = Pass(batches)
            return list(whole) if isinstance(data, Sequence) or len(whole) == 1 else whole
        self._recordings.append(_Recording(batches))
        return self._recordings[-1]


class _ChangedBinding(Binding):
    def __init__(self, problem: Problem, change: Change) -> None:
        super().__init__(problem)
        self._change = change

    def inner_problem(self, state: State, warm_start: bool | None = None) -> InnerProblem:
        return self._change(super().inner_problem(state, warm_start))


class _Recording:
    """A data function that repeats the batches of its first use."""

    def __init__(self, source: Batches) -> None:
        self.position = 0
        self._source = source
        self._batches: list[Any] = []

    def __call__(self, params: Any) -> Any:
        if self.position == len(self._batches):
            # Apart from the losses' draws, which must not depend on whether this is a repeat.
            with replaying(torch_state()):
                torch.set_rng_state(torch.Generator().manual_seed(self.position).get_state())
                self._batches += self._source.draw(lambda: params)
        self.position += 1
        return self._batches[self.position - 1]
