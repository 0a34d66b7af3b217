"""Solve the inner problem: one optimiser step, many steps, and the choice of a method."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import spectral_radius
from solvers.derivatives.objective import Gradient, Objective
from solvers.derivatives.streamed import accumulated
from solvers.errors import ProblemError
from solvers.inner import lbfgs
from solvers.inner.compiled_step import Step, StepSettings, compiled_step
from solvers.inner.decay import with_decay
from solvers.inner.optimizers import Adam, FirstOrder, Lbfgs, Moments, Sgd
from solvers.inner.plan import ByGroup, clock
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.inner.rules import carries_gradient, update
from solvers.vectors import default_tolerance, norm, require_finite

MAX_STEPS = 2000
"""The most steps of a solve that runs to a tolerance."""
SAMPLED_STEPS = 500
"""The default number of steps on changing batches, whose noise rules out a tolerance."""

_STRIDE = 8
_REMEDY = "Lower the inner learning rate, and check the data and hyper."


class Iterate(NamedTuple):
    params: Tensor
    moments: Moments
    steps: int = 0
    gradient: Tensor | None = None
    """The gradient that the last step followed."""

    def vectors(self) -> dict[str, Tensor]:
        """Return the tensors that a gradient flows through: params and moments, but no counter."""
        moments = {name: m for name, m in self.moments.items() if carries_gradient(m)}
        return {"params": self.params, **moments}

    def as_leaves(self) -> "Iterate":
        """Return the iterate as the start of a new graph, without its gradient."""
        leaves = {name: v.detach().requires_grad_() for name, v in self.vectors().items()}
        return Iterate(leaves.pop("params"), self.moments | leaves, self.steps)


class Descent:
    """The steps of a first-order optimiser on an inner problem.

    A step is a pure function of the iterate, its objective and `problem.hyper`, so it can be
    replayed and differentiated alone.
    """

    def __init__(self, problem: InnerProblem, optimizer: FirstOrder) -> None:
        torchopt = problem.plan and problem.plan.torchopt
        if torchopt and torchopt.has_own_rate and problem.learning_rate is not None:
            raise ProblemError(
                "inner_lr cannot replace the rate inside a torchopt object. Name the optimiser "
                'instead, as in inner_optimizer={"name": "torchopt", "optimizer": "adam"}.'
            )
        self.problem, self.optimizer = problem, optimizer
        self.objective: Objective | None = None
        self.budget = problem.steps or (SAMPLED_STEPS if problem.stochastic else MAX_STEPS)
        self._drawn: Objective | None = None
        self._goal: float | None = None
        self._values = optimizer.values()
        self.varies = bool(problem.learning_rate or (problem.plan and problem.plan.varies))

    def draw(self, params: Tensor) -> Objective:
        """Return the next step's objective, without weight decay. It may average batches."""
        params, plan = params.detach() if params.requires_grad else params, self.problem.plan
        if plan is None or (count := plan.accumulate) == 1:
            return self._next_batch(params, 1.0)
        return accumulated(lambda: self._next_batch(params, 1 / count), count)

    def _next_batch(self, params: Tensor, share: float) -> Objective:
        self.objective = self.problem.next_objective(params)
        return self.objective.as_trained(share)

    def step(self, at: Iterate, objective: Objective, order: int = 0) -> Iterate:
        """Take one step. Order 0 keeps no graph, 1 detaches the gradient, and 2 keeps it all."""
        problem = self.problem
        if objective.compiler and (moved := self._compiled(at, objective, order)):
            return moved
        if order == 2:
            gradient = objective.differentiable_gradient(at.params, problem.hyper)
        else:
            gradient = objective.gradient(at.params, problem.hyper)
        return self.follow(at, gradient, order)

    def advance(self, at: Iterate, order: int = 0, until: float = math.inf) -> Iterate:
        """Draw a batch and step. Compiled code may take several steps on a small, fixed batch."""
        last, objective = self._drawn, self.draw(at.params)
        if objective.compiler is None:
            return self.step(at, objective, order)
        steps = self.problem.steps or 0
        uniform_steps = 0 if self.varies or steps < 4 * _STRIDE else steps
        self._drawn, room = objective, min(until, uniform_steps) - at.steps
        is_alike = objective is last and room >= _STRIDE and objective.is_settled_and_small()
        if is_alike and (moved := self._compiled(at, objective, order, _STRIDE)):
            return moved
        return self.step(at, objective, order)

    def follow(
        self, at: Iterate, gradient: Gradient, order: int = 0, *, decayed: bool = False
    ) -> Iterate:
        """Step along a known gradient. `decayed` says that it already includes the L2 term."""
        problem, (vector, used, loss) = self.problem, gradient
        if not math.isfinite(loss):
            require_finite(loss, f"The inner loss at step {at.steps + 1}", _REMEDY)
        values: dict[str, Tensor | float] = dict(self._values)
        if decayed and not values.get("decoupled_weight_decay"):
            values["weight_decay"] = 0.0
        if problem.learning_rate is not None:
            values["lr"] = self._rate(at, order)
        rule = self.optimizer.rule
        if (plan := problem.plan) is None:
            moved = update(rule, at.params, vector, at.moments, values, used)
        else:
            rate = values["lr"] if problem.learning_rate else None
            with torch.set_grad_enabled(order > 0):
                moved = plan.update(rule, at.params, vector, at.moments, used, problem.hyper, rate)
        return Iterate(moved.params, moved.moments, at.steps + 1, moved.gradient)

    def _rate(self, at: Iterate, order: int) -> Tensor | float:
        assert self.problem.learning_rate is not None
        lr = self.problem.learning_rate(self.problem.hyper, at.steps)
        return lr.detach() if isinstance(lr, Tensor) and not order else lr

    @functools.cached_property
    def _constant_settings(self) -> StepSettings:
        return StepSettings.of(dict(self._values))

    def _compiled(
        self, at: Iterate, objective: Objective, order: int, count: int = 1
    ) -> Iterate | None:
        problem, plan = self.problem, self.problem.plan
        settings = self._constant_settings
        if plan or problem.learning_rate:
            with torch.set_grad_enabled(order > 0):
                values: ByGroup = dict(
                    plan.settings(problem.hyper, clock(at.moments)) if plan else self._values
                )
            rate = {"lr": self._rate(at, order)} if problem.learning_rate else {}
            settings = StepSettings.of(values | rate)
        step = Step(self.optimizer.rule, plan, at.moments, settings, count)
        moved = compiled_step(step, objective, at.params, problem.hyper, order)
        return moved and Iterate(moved.params, moved.moments, at.steps + count, moved.gradient)

    def finished(self, at: Iterate) -> bool:
        """Whether the steps are spent or, if their number is open, the gradient has vanished."""
        if self.problem.steps is not None or self.problem.stochastic or at.gradient is None:
            return at.steps >= self.budget
        grad_norm = require_finite(norm(at.gradient.detach()), "The inner gradient", _REMEDY)
        if self._goal is None:
            self._goal = grad_norm * default_tolerance(self.problem.layout.precision)
        return grad_norm < self._goal or at.steps >= self.budget

    def solution(self, at: Iterate) -> InnerSolution:
        moments = {name: moment.detach() for name, moment in at.moments.items()}
        return _solution(self.problem, at.params.detach(), moments, at.steps, self.objective)


def solve_inner(problem: InnerProblem) -> InnerSolution:
    """Run the inner optimiser and keep no graph."""
    start = problem.start.detach()
    if problem.steps == 0:
        return _solution(problem, start, problem.moments, 0, None)
    if problem.optimizer is None:
        smooth = problem.kind == "loss" and not problem.stochastic and not problem.learning_rate
        problem = replace(problem, optimizer=Lbfgs()) if smooth else with_first_order(problem)

    optimizer = problem.optimizer
    if isinstance(optimizer, FirstOrder):
        return _solve_by_descent(problem, optimizer)
    if isinstance(optimizer, Lbfgs):
        return _solve_by_lbfgs(problem, optimizer)
    assert callable(optimizer)
    return _solution(problem, optimizer(start), {}, 0, None)


def with_first_order(problem: InnerProblem) -> InnerProblem:
    """Give a problem that has no optimiser a first-order one, which needs no tuning."""
    if problem.optimizer:
        return problem
    if problem.kind == "fixed_point" or problem.learning_rate is not None:
        return replace(problem, optimizer=Sgd(lr=1.0))
    if problem.stochastic:
        return replace(problem, optimizer=Adam(lr=0.01))
    start = problem.start.detach()
    objective = replace(problem.next_objective(start), curvature_loss=None)
    radius = spectral_radius(Curvature(objective, start, problem.hyper))
    return replace(problem, optimizer=Sgd(lr=1 / (radius or 1.0)))


def _solve_by_descent(problem: InnerProblem, optimizer: FirstOrder) -> InnerSolution:
    descent, at = Descent(problem, optimizer), Iterate(problem.start.detach(), problem.moments)
    # After a warm start, rounding may stop the steps before the gradient has shrunk enough.
    may_stall = problem.steps is None and not (problem.stochastic or descent.varies)
    while not descent.finished(at):
        before, at = at, descent.advance(at)
        if may_stall and at.params.equal(before.params):
            break
    return descent.solution(at)


def _solve_by_lbfgs(problem: InnerProblem, settings: Lbfgs) -> InnerSolution:
    if problem.kind != "loss":
        raise ProblemError("lbfgs needs an inner loss. For an update or a map, use sgd or adam.")
    start = problem.start.detach()
    objective = problem.next_objective(start)

    def evaluate(params: Tensor) -> tuple[float, Tensor]:
        gradient = objective.gradient(params, problem.hyper)
        return gradient.loss, gradient.vector

    default = default_tolerance(problem.layout.precision) / 100
    params, steps = lbfgs.minimize(
        evaluate,
        start,
        max_iter=problem.steps or MAX_STEPS,
        history_size=settings.history_size,
        step_tol=default if settings.tol is None else settings.tol,
    )
    return _solution(problem, params, {}, steps, objective)


def _solution(
    problem: InnerProblem, params: Tensor, moments: Moments, steps: int, last: Objective | None
) -> InnerSolution:
    if steps or callable(problem.optimizer):
        size = math.fsum(map(norm, Iterate(params, moments).vectors().values()))
        require_finite(size, "The inner solution", _REMEDY)
    if last is None or problem.curvature_objective is not None:
        draw = problem.curvature_objective or problem.next_objective
        last = draw(params)
    return InnerSolution(problem, params, moments, steps, with_decay(last, problem, steps))
