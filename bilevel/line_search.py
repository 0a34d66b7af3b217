"""Follow a hypergradient as far as plain training runs show that it helps."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.binding.outer_loss import OuterLoss
from bilevel.data.randomness import RandomStream
from bilevel.outer_step import autograd_on
from bilevel.state import State
from solvers.errors import NonFiniteError
from solvers.inner.descent import solve_inner
from solvers.inner.rules import Moments
from solvers.outer import OuterGradient
from solvers.vectors import Tensors

_SOFTNESS = 0.1
"""An entry whose gradient is this share of the largest moves about half as far."""
_RETREAT = 0.4
"""Of a move that did not help."""
_GROWTH, _SHRINKAGE, _SHORTEST = 1.2, 0.6, 1e-4
"""Of an entry's reach."""
_WORTH_REPEATING = 0.002
"""Of the loss, as the gain of a probe."""


class Effort(NamedTuple):
    """The most training runs of each kind in one search."""

    along_gradient: int
    probes: int = 0
    probes_if_stuck: int = 0


class Reruns:
    """The coming outer step's training run, to repeat on the same batches and random draws."""

    def __init__(self, binding: Binding, state: State) -> None:
        self._binding, self._start = binding, state.copy()
        self._positions, self._random = binding.data.state_dict(), RandomStream(None)
        self.whole_outer = binding.problem.inner_start is None
        """Where hyper sets the start, an outer batch belongs with the inner ones of its task."""

    @contextlib.contextmanager
    def rewound(self) -> Iterator[None]:
        data = self._binding.data
        now = data.state_dict()
        data.load_state_dict(self._positions)
        try:
            with copy.copy(self._random).active(), autograd_on():
                yield
        finally:
            data.load_state_dict(now)

    def train(self, hyper: Tensors) -> tuple[State, OuterGradient]:
        with self.rewound(), self._binding.guards.explaining():
            state = self._start.copy()
            state.hyper = [tensor.detach().requires_grad_() for tensor in hyper]
            problem = replace(self._binding.inner_problem(state), curvature_objective=None)
            solution = solve_inner(problem)
            state.params, state.moments = solution.params, solution.moments
            outer = OuterLoss(self._binding, state)
            return state, outer.on_whole_data() if self.whole_outer else outer.on_next_batch()

    def loss(self, hyper: Tensors) -> float:
        """The outer loss after training at `hyper`. Infinite if that diverges."""
        with contextlib.suppress(NonFiniteError):
            return self.train(hyper)[1].loss
        return math.inf


class Search:
    """One search for a move that lowers the loss, in free units.

    As in Rprop (Riedmiller and Braun, 1993), each entry has a reach of its own, a share of its
    rate. That shrinks where the last move overshot, so flat entries go on while steep ones settle.
    """

    def __init__(
        self, loss_after: Callable[[Tensor], float], rates: Tensor, moments: Moments
    ) -> None:
        self._loss_after, self._lowest, self._rates = loss_after, math.inf, rates
        self._move = zeros = torch.zeros_like(rates)
        self._reach = moments.get("reach", zeros + 1)
        self._last = moments.get("last", zeros)
        self._trend = moments.get("trend", zeros)
        """The sum of the directions so far."""
        self._weight = moments.get("weight", zeros)
        """The sum of their sizes."""

    def run(self, loss: float, gradient: Tensor, effort: Effort) -> tuple[Tensor, Moments]:
        """The move, which is zero if none helped, and the moments for the next search."""
        self._lowest, direction = loss, _downhill(gradient * (self._rates > 0))
        if direction.any():
            self._trend, self._weight = self._trend + direction, self._weight + direction.abs()
            self._follow(direction, effort.along_gradient)
            self._probe(effort.probes + (0 if self._move.any() else effort.probes_if_stuck))
            if not self._move.any():
                self._reach = self._reach * _RETREAT**effort.along_gradient
        moments = {"reach": self._reach, "last": self._last}
        return self._move, moments | {"trend": self._trend, "weight": self._weight}

    def _follow(self, direction: Tensor, runs: int) -> None:
        reach, overshot = self._reach, direction * self._last < 0
        reach = torch.where(overshot, reach - self._last.abs() / 2, _GROWTH * reach)
        self._reach, self._last = reach.clamp(_SHORTEST, 1), torch.zeros_like(reach)
        for run in range(runs):
            shares = _RETREAT**run * self._reach * direction
            if self._gain(self._rates * shares):
                self._last = shares
                return

    def _probe(self, runs: int) -> None:
        """Move one entry at a time by its whole rate, the weightiest first.

        Near the best rates a run is rough. Its gradient still shows which entries matter, but only
        a long move shows which way they should go.
        """
        priority = self._weight * self._reach
        self._reach, self._trend = self._reach.clone(), self._trend.clone()
        for entry in priority.argsort(descending=True, stable=True)[:runs].tolist():
            if not (runs and priority[entry]):
                return
            self._reach[entry] *= _SHRINKAGE
            for sign in (1, -1) if self._trend[entry] > 0 else (-1, 1):
                step, before = torch.zeros_like(self._move), self._lowest
                step[entry] = sign * self._rates[entry]
                while runs:
                    runs -= 1
                    if self._gain(step) <= _WORTH_REPEATING * abs(self._lowest):
                        break
                if self._lowest < before:
                    self._trend[entry] += sign
                    break

    def _gain(self, step: Tensor) -> float:
        """Train a step further on, and stay there if that lowers the loss."""
        gain = self._lowest - (loss := self._loss_after(self._move + step))
        if not gain > 0:
            return 0.0
        self._move, self._lowest = self._move + step, loss
        return gain


def _downhill(gradient: Tensor) -> Tensor:
    """Between the gradient, which moves few entries, and its sign, which moves them on noise."""
    if not (largest := gradient.abs().max().item()):
        return gradient
    shares = gradient / largest
    return -(1 + _SOFTNESS) * shares / (shares.abs() + _SOFTNESS)
