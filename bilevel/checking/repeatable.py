"""Make the outer loss after training a deterministic function of hyper, for finite differences."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.binding.outer_loss import OuterLoss
from bilevel.data.cursor import KeptDraws
from bilevel.data.randomness import RandomStream
from bilevel.data.sources import Batches, Pass
from bilevel.guards.derivatives import finite_difference
from bilevel.outer_step import Derivative, OuterStep
from bilevel.problem import Data, Problem
from bilevel.state import State
from solvers.base import Solver
from solvers.errors import NonFiniteError
from solvers.inner.descent import solve_inner
from solvers.inner.problem import InnerProblem
from solvers.vectors import Gradients, Layout

Change = Callable[[InnerProblem], InnerProblem]
"""An edit of the inner problem, such as a lower learning rate."""


class RepeatableProblem:
    """A problem that sees the same batches and the same random draws each time it is solved.

    Shifts and gradients are in the unconstrained units of hyper, so no shift leaves a range.
    """

    def __init__(self, problem: Problem) -> None:
        self._kept: list[KeptDraws[Any]] = []
        inner_data = self._fixed(problem.inner_data, "inner_data")
        shared = problem.tasks and problem.outer_data is problem.inner_data
        self.problem = replace(
            problem,
            inner_data=inner_data,
            outer_data=inner_data if shared else self._fixed(problem.outer_data, "outer_data"),
            curvature_data=self._fixed(problem.curvature_data, "curvature_data"),
        )
        self._bind(self.problem, lambda inner: inner)
        self._mark, self._ranges = self._binding.data.mark(), self._binding.ranges
        self._hyper = [tensor.detach() for tensor in self._binding.hyper.tensors]
        self.layout = Layout(self._hyper)
        self.free = self.layout.join(self._ranges.free(self._hyper))
        """Hyper as one vector in unconstrained units."""
        self.units = self.layout.join(self._ranges.units(self._hyper))
        """For each entry of `free`, the size of a change that counts as large."""

    def changed(self, change: Change) -> Self:
        other = copy.copy(self)
        other._bind(replace(self.problem, guards=False), change)
        return other

    def differentiate(self, solver: Solver) -> tuple[OuterStep, Derivative]:
        with self._binding.data.replaying(self._mark):
            step = OuterStep(self._binding, solver, self._start(self._binding))
            return step, step.differentiate()

    def free_gradient(self, gradients: Gradients) -> Tensor:
        return self.layout.join(self._ranges.free_gradient(self._hyper, gradients))

    def slope(self, direction: Tensor, step: float, whole: bool) -> float:
        """Return the outer loss's central difference along a direction, from two inner solves.

        With `whole`, the outer loss is that of all the outer data, and not of one batch.
        """
        return finite_difference(lambda size: self._outer_loss(size * direction, whole), step).value

    def _outer_loss(self, shift: Tensor, whole: bool) -> float:
        binding = self._for_differences
        state = self._start(binding)
        free = self.layout.join(self._ranges.free(state.hyper)).detach() + shift
        moved = self._ranges.moved(state.hyper, self.layout.split(free))
        state.hyper = self.layout.leaves(self.layout.join(moved))
        with binding.data.replaying(self._mark):
            try:
                state.params = solve_inner(binding.inner_problem(state)).params
                outer = OuterLoss(binding, state)
                return (outer.on_whole_data() if whole else outer.on_next_batch()).loss
            except NonFiniteError:  # as past a saddle point, which `check` reports separately
                return math.inf

    def _bind(self, problem: Problem, change: Change) -> None:
        self._binding = _ChangedBinding(problem, change)
        # Finite differences need no guards or compiler, and must solve even if inner_steps is 0.
        problem = replace(problem, guards=False)
        if problem.inner_steps == 0 and problem.inner_start is None:
            problem = replace(problem, inner_steps=None, inner_optimizer=None, inner_lr=None)
        self._for_differences = _ChangedBinding(problem, change)

    def _start(self, binding: Binding) -> State:
        for kept in self._kept:
            kept.position = 0
        return binding.initial_state()

    def _fixed(self, data: Data | None, name: str) -> Data | None:
        """Return data whose batches depend on neither params nor the random draws before them.

        Rewinding alone would not do: a shifted solve reaches other params, and may take more steps.
        """
        if data is None:
            return None
        batches = Batches(data, name)
        if batches.measure() and not batches.depends_on_params:
            whole = Pass(batches)
            return list(whole) if isinstance(data, Sequence) or len(whole) == 1 else whole
        random = RandomStream(len(self._kept))
        self._kept.append(kept := KeptDraws[Any]())

        def draw(params: Any) -> Any:
            with random.active():  # so that the losses draw the same when a batch is reused
                return batches.draw(lambda: params)[0]

        return lambda params: kept.next(lambda: draw(params))


class _ChangedBinding(Binding):
    def __init__(self, problem: Problem, change: Change) -> None:
        super().__init__(problem)
        self._change = change

    def inner_problem(self, state: State, warm_start: bool | None = None) -> InnerProblem:
        return self._change(super().inner_problem(state, warm_start))
