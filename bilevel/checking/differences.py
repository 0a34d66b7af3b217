"""The outer loss as a plain function of hyper, for finite differences."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bilevel.door.batches import Batches
from bilevel.door.binding import Binding
from bilevel.door.outer_loss import OuterLoss
from bilevel.door.passes import Pass
from bilevel.door.randomness import replaying, torch_state
from bilevel.door.state import State
from bilevel.problem import Data, Problem
from solvers.errors import NonFiniteError
from solvers.inner.descent import solve_inner
from solvers.vectors import Layout, norm


class Repeatable:
    """A problem that sees the same batches and the same random draws each time it is solved."""

    def __init__(self, problem: Problem) -> None:
        self._draws = torch_state()
        self._recordings: list[_Recording] = []
        inner_data = self._record(problem.inner_data, "inner_data")
        shared = problem.tasks and problem.outer_data is problem.inner_data
        self.problem = replace(
            problem,
            inner_data=inner_data,
            outer_data=inner_data if shared else self._record(problem.outer_data, "outer_data"),
            curvature_data=self._record(problem.curvature_data, "curvature_data"),
        )

    def open(self, problem: Problem | None = None) -> tuple[Binding, State]:
        for recording in self._recordings:
            recording.position = 0
        binding = Binding(problem or self.problem)
        return binding, binding.initial_state()

    def same_draws(self) -> Any:
        return replaying(self._draws)

    def outer_loss(self, shift: Tensor, whole: bool) -> float:
        """The outer loss after the inner problem is solved anew at hyper + shift."""
        problem = self.problem
        if problem.inner_steps == 0 and problem.inner_start is None:
            problem = replace(problem, inner_steps=None, inner_optimizer=None, inner_lr=None)
        binding, state = self.open(problem)
        layout = Layout(state.hyper)
        state.hyper = layout.leaves(layout.join(state.hyper) + shift)
        with self.same_draws():
            state.params = solve_inner(binding.inner_problem(state)).params
            outer = OuterLoss(binding, state)
            try:
                return (outer.on_whole_data() if whole else outer.on_next_batch()).loss
            except NonFiniteError:  # as past a saddle, which the findings will name
                return math.inf

    def slope(self, direction: Tensor, step: float, whole: bool) -> tuple[float, float]:
        """The derivative along a direction, and how much it changes with the step."""
        direction = direction / norm(direction)
        near, far = (
            (self.outer_loss(size * direction, whole) - self.outer_loss(-size * direction, whole))
            / (2 * size)
            for size in (step, 2 * step)
        )
        return (4 * near - far) / 3, abs(near - far)

    def _record(self, data: Data | None, name: str) -> Data | None:
        if data is None:
            return None
        batches = Batches(data, name)
        if batches.measure() and not batches.depends_on_params:
            whole = Pass(batches)
            return list(whole) if isinstance(data, Sequence) or len(whole) == 1 else whole
        self._recordings.append(_Recording(batches))
        return self._recordings[-1]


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
