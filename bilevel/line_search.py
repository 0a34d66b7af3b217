"""The outer line search, which tests each move of hyper by training again from the start."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.binding.outer_loss import OuterLoss
from bilevel.outer_step import Derivative, autograd_on, follows_the_steps
from bilevel.outer_update import Differentiate, OuterUpdate, UpdateResult, UpdateRule
from bilevel.problem import Problem
from bilevel.recipes.recipe import as_recipe
from bilevel.state import State
from solvers.errors import NoEffectError, NonFiniteError
from solvers.inner.descent import solve_inner
from solvers.inner.optimizers import LineSearch
from solvers.inner.rules import Moments
from solvers.outer import OuterGradient
from solvers.vectors import Gradients, Tensors

_SOFTNESS = 0.1
"""An entry whose gradient is this share of the largest entry's moves about half as far."""
_BACKTRACKING = 0.4
"""A step that does not lower the loss is tried again at this share of its length."""
_GROWTH, _SHRINKAGE, _SMALLEST_SCALE = 1.2, 0.6, 1e-4
"""An entry's step scale grows and shrinks by these factors, between the smallest scale and 1."""
_WORTH_REPEATING = 0.002
"""A step along one axis is repeated while it lowers the loss by more than this share."""


class RunBudget(NamedTuple):
    """The most training runs that one search may spend on each kind of step."""

    along_gradient: int
    along_axes: int = 0
    along_axes_if_stuck: int = 0
    """These are added if no step along the gradient lowered the loss."""


_FEWEST_STEPS = 100
"""A run with fewer inner steps is too short for the multi-fidelity search."""
_FIDELITIES = ((8, RunBudget(2)), (8, RunBudget(2)), (4, RunBudget(2, 12)), (2, RunBudget(2)))
"""Each stage of the multi-fidelity search shortens the run by this stride, and has this budget.
After two stages the gradient is usually noisy, so the third also searches along the axes."""


class LineSearchRule(UpdateRule):
    """Follows each hypergradient as far as plain training runs show that it helps."""

    repeats_runs = True

    def __init__(
        self, update: OuterUpdate, settings: LineSearch, group_lr: Mapping[str, float], solver: str
    ) -> None:
        super().__init__(update)
        self._rates = update.rates(group_lr, settings.lr)
        self._budget = RunBudget(settings.max_runs, along_axes_if_stuck=settings.max_runs)
        self._starts_short = settings.scout and _can_shorten(update.binding.problem, solver)

    def step(
        self, state: State, differentiate: Differentiate, moments: Moments, is_first: bool
    ) -> UpdateResult:
        if is_first and self._starts_short:
            with contextlib.suppress(NonFiniteError, NoEffectError):
                if result := self._multi_fidelity_step(state, differentiate):
                    return result
        reruns = Reruns(self._update.binding, state)
        found = differentiate(state, reruns.whole_outer)
        return self._search(state, *found, reruns, moments, self._budget)

    def _search(
        self,
        state: State,
        derivative: Derivative,
        gradients: Gradients,
        reruns: "Reruns",
        moments: Moments,
        budget: RunBudget,
    ) -> UpdateResult:
        def move(free: Tensor, gradient: Tensor) -> tuple[Tensor, Moments]:
            def loss_after(shift: Tensor) -> float:
                return reruns.loss(self._update.hyper_at(free + shift, state))

            search = StepSearch(loss_after, self._rates, moments)
            shift, next_moments = search.run(derivative.loss, gradient, budget)
            return free + shift, next_moments

        return UpdateResult(derivative, *self._update.apply(state, gradients, move))

    def _multi_fidelity_step(
        self, state: State, differentiate: Differentiate
    ) -> UpdateResult | None:
        """Tune hyper on shortened runs, with one whole run before the search and one after it.

        Short runs can mislead. If the second whole run is no better than the first, return `None`
        and leave `state` as it was. The result has the loss of the first whole run, and the
        gradient of the first short run.
        """
        binding, hyper = self._update.binding, state.hyper
        whole = Reruns(binding, state)
        trained, before = whole.train(hyper)
        moments: Moments = {}
        stages = []
        for stride, budget in _FIDELITIES:
            short = replace(state.copy(), hyper=hyper, stride=stride)
            reruns = Reruns(binding, short)
            with binding.data.replaying(whole.mark):
                found = differentiate(short, whole.whole_outer)
            stages.append(self._search(short, *found, reruns, moments, budget))
            hyper, moments = short.hyper, stages[-1].moments
        if not whole.loss(hyper) < before.loss:
            return None
        state.params, state.moments = trained.params, trained.moments
        state.buffers, state.hyper = trained.buffers, hyper
        derivative, _, grad_norm = stages[0]
        message = f"{derivative.report.message} The gradient is that of a shortened run."
        derivative.report = replace(derivative.report, message=message)
        derivative.loss, derivative.metrics = before.loss, before.metrics
        return UpdateResult(derivative, moments, grad_norm)


def _can_shorten(problem: Problem, solver: str) -> bool:
    """Whether hyper tunes one long run of a recipe, and the solver differentiates its steps."""
    recipe = as_recipe(problem.inner_optimizer)
    is_long = (problem.inner_steps or 0) >= _FEWEST_STEPS
    is_one_run = problem.inner_start is None and not problem.tasks
    sees_steps = solver == "auto" or follows_the_steps(solver)
    return bool(recipe and recipe.settings) and is_long and is_one_run and sees_steps


class Reruns:
    """Repeats the training run that starts at `state`, on the same batches and random draws."""

    def __init__(self, binding: Binding, state: State) -> None:
        self._binding, self._start, self.mark = binding, state.copy(), binding.data.mark()
        self.whole_outer = binding.problem.inner_start is None
        """Whether runs are compared on all outer data. In meta-learning they are not, because an
        outer batch belongs to the same task as the inner batches before it."""

    def train(self, hyper: Tensors) -> tuple[State, OuterGradient]:
        binding = self._binding
        with binding.data.replaying(self.mark), autograd_on(), binding.guards.explaining():
            state = self._start.copy()
            state.hyper = [tensor.detach().requires_grad_() for tensor in hyper]
            solution = solve_inner(replace(binding.inner_problem(state), curvature_objective=None))
            state.params, state.moments = solution.params, solution.moments
            outer = OuterLoss(binding, state)
            return state, outer.on_whole_data() if self.whole_outer else outer.on_next_batch()

    def loss(self, hyper: Tensors) -> float:
        """Return the outer loss after training at `hyper`, or infinity if the run diverges."""
        with contextlib.suppress(NonFiniteError):
            return self.train(hyper)[1].loss
        return math.inf


class StepSearch:
    """Searches for a shift of hyper, in unconstrained units, that lowers the loss.

    As in Rprop (Riedmiller and Braun, 1993), each entry scales its learning rate by its own factor.
    The factor shrinks if the last step overshot, so flat entries go on while steep ones settle.
    """

    def __init__(
        self, loss_after: Callable[[Tensor], float], rates: Tensor, moments: Moments
    ) -> None:
        self._loss_after, self._lowest, self._rates = loss_after, math.inf, rates
        self._shift = zeros = torch.zeros_like(rates)
        self._scale = moments.get("reach", zeros + 1)
        self._last = moments.get("last", zeros)
        """The last successful step along the gradient, as a share of the rates."""
        self._trend = moments.get("trend", zeros)
        """The sum of the descent directions so far."""
        self._weight = moments.get("weight", zeros)
        """The sum of the absolute values of the descent directions so far."""

    def run(self, loss: float, gradient: Tensor, budget: RunBudget) -> tuple[Tensor, Moments]:
        """Return the shift, which is zero if none helped, and the moments for the next search."""
        self._lowest, direction = loss, _descent_direction(gradient * (self._rates > 0))
        if direction.any():
            self._trend, self._weight = self._trend + direction, self._weight + direction.abs()
            self._backtrack(direction, budget.along_gradient)
            extra = 0 if self._shift.any() else budget.along_axes_if_stuck
            self._search_axes(budget.along_axes + extra)
            if not self._shift.any():
                self._scale = self._scale * _BACKTRACKING**budget.along_gradient
        moments = {"reach": self._scale, "last": self._last}
        return self._shift, moments | {"trend": self._trend, "weight": self._weight}

    def _backtrack(self, direction: Tensor, runs: int) -> None:
        scale, overshot = self._scale, direction * self._last < 0
        scale = torch.where(overshot, scale - self._last.abs() / 2, _GROWTH * scale)
        self._scale, self._last = scale.clamp(_SMALLEST_SCALE, 1), torch.zeros_like(scale)
        for run in range(runs):
            shares = _BACKTRACKING**run * self._scale * direction
            if self._try(self._rates * shares):
                self._last = shares
                return

    def _search_axes(self, runs: int) -> None:
        """Move one entry at a time by its whole rate, starting with the largest past gradients.

        Near the best learning rates the loss is a rough function of hyper. The gradient still shows
        which entries matter, but only a long step shows which way they should go.
        """
        priority = self._weight * self._scale
        self._scale, self._trend = self._scale.clone(), self._trend.clone()
        for entry in priority.argsort(descending=True, stable=True)[:runs].tolist():
            if not (runs and priority[entry]):
                return
            self._scale[entry] *= _SHRINKAGE
            for sign in (1, -1) if self._trend[entry] > 0 else (-1, 1):
                step, before = torch.zeros_like(self._shift), self._lowest
                step[entry] = sign * self._rates[entry]
                while runs:
                    runs -= 1
                    if self._try(step) <= _WORTH_REPEATING * abs(self._lowest):
                        break
                if self._lowest < before:
                    self._trend[entry] += sign
                    break

    def _try(self, step: Tensor) -> float:
        """Add `step` to the shift if that lowers the loss. Return how far the loss fell, or 0."""
        gain = self._lowest - (loss := self._loss_after(self._shift + step))
        if not gain > 0:
            return 0.0
        self._shift, self._lowest = self._shift + step, loss
        return gain


def _descent_direction(gradient: Tensor) -> Tensor:
    """Return minus a soft sign of the gradient. A hard sign would amplify noisy entries."""
    if not (largest := gradient.abs().max().item()):
        return gradient
    shares = gradient / largest
    return -(1 + _SOFTNESS) * shares / (shares.abs() + _SOFTNESS)
