"""Backpropagation through the inner optimiser."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from pydantic import PositiveInt
from torch import Tensor

from solvers.base import INNER_TOLERANCE, Memory, Pullback, Solver
from solvers.derivatives.autodiff import vjp
from solvers.derivatives.objective import Objective
from solvers.errors import ProblemError
from solvers.inner.descent import MAX_STEPS, Descent, Iterate, solve_inner, with_first_order
from solvers.inner.optimizers import FirstOrder, Sgd
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.inner.settling import descent_at
from solvers.linear import negative_curvature
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import Gradients, add, norm

_EXPLOSION = 1e4


@dataclass(frozen=True)
class _Segment:
    """Consecutive steps. Without an `end` their graph was dropped, and must be built again."""

    start: Iterate
    objectives: list[Objective]
    end: Iterate | None


@dataclass(frozen=True, kw_only=True)
class _Unroll(InnerSolution):
    descent: Descent
    segments: list[_Segment]
    at_saddle: bool = False


@register_solver
class Unrolled(Solver):
    """Differentiate the inner optimiser's steps: exact for those steps, converged or not.

    The only solver that sees a starting point or a learning rate that depends on hyper. Memory
    grows with the number of steps unless `truncate` or `checkpoint` is set.
    """

    takes_inner_steps: ClassVar[bool] = True

    name: Literal["unrolled"] = "unrolled"
    truncate: PositiveInt | None = None
    """Differentiate only the last so many steps."""
    first_order: bool = False
    """Treat each inner gradient as a constant, as first-order MAML does."""
    checkpoint: bool = False
    """Recompute √steps steps at a time. The gradient is the same, and memory grows as √steps."""

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if problem.steps == 0 and problem.path_depends_on_hyper:
            descent = Descent(problem, Sgd())
            return _Unroll(**vars(solve_inner(problem)), descent=descent, segments=[])
        if problem.steps == 0 or not (
            problem.optimizer or problem.stochastic or problem.path_depends_on_hyper
        ):
            solved = solve_inner(problem)
            settling, at_saddle = descent_at(solved)
            unroll = self._unroll(settling, checkpoint=True)
            return replace(unroll, steps=solved.steps, moments=solved.moments, at_saddle=at_saddle)
        problem = problem if problem.optimizer else with_first_order(problem)
        return self._unroll(problem, self.checkpoint)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        assert isinstance(solution, _Unroll)
        problem, segments = solution.problem, solution.segments
        grad: Gradients = [None] * len(problem.hyper)
        adjoints: dict[str, Tensor | None] = {"params": cotangent}
        for segment in reversed(segments):
            before, after = segment.start.vectors(), self._end(solution.descent, segment).vectors()
            inputs = [*before.values(), *problem.hyper]
            pulled = vjp(list(after.values()), inputs, [adjoints.get(name) for name in after])
            adjoints = dict(zip(before, pulled, strict=False))
            grad = add(grad, pulled[len(before) :])

        at_start = adjoints["params"]
        skipped = segments[0].start.steps if segments else 0
        if not skipped:
            grad = add(grad, vjp([problem.start], problem.hyper, [at_start]))
        gradient, used, _ = solution.objective.gradient(solution.params, problem.hyper)
        leftover = 0.0 if at_start is None else norm(at_start if used is None else at_start * used)
        residual = leftover / (norm(cotangent) or 1.0)
        count = sum(len(segment.objectives) for segment in segments)
        status, message = self._verdict(count, skipped, residual)
        if solution.at_saddle:
            status, message = Status.NEGATIVE_CURVATURE, negative_curvature("before unrolling")
        hvps = 0 if self.first_order else count
        return Pullback(grad, self.name, status, message, count, hvps, residual, gradient)

    def _unroll(self, problem: InnerProblem, checkpoint: bool) -> _Unroll:
        if not isinstance(problem.optimizer, FirstOrder):
            raise ProblemError(
                "unrolled cannot differentiate through lbfgs or your own function. Set "
                'inner_optimizer to sgd, adam, adamw or rmsprop, or use solver="cg".'
            )
        descent = Descent(problem, problem.optimizer)
        at = Iterate(problem.start.detach(), problem.moments)
        if self.truncate:
            last = (problem.steps or math.inf) - self.truncate
            while at.steps < last and not descent.finished(at):
                at = descent.step(at, descent.draw(at.params))
            # Where a tolerance ended those steps, the differentiated ones come on top.
            descent = Descent(
                replace(problem, steps=problem.steps or at.steps + self.truncate), problem.optimizer
            )

        length = math.isqrt(problem.steps or MAX_STEPS) if checkpoint else math.inf
        segments: list[_Segment] = []
        while not descent.finished(at):
            start = at.as_leaves()
            objectives: list[Objective] = []
            at = at if checkpoint else start
            while len(objectives) < length and not descent.finished(at):
                objectives.append(descent.draw(at.params))
                order = 0 if checkpoint else self._order
                at = descent.step(at, objectives[-1], order)
            segments.append(_Segment(start, objectives, None if checkpoint else at))
        # The report needs only the last batch, so none is drawn for the curvature.
        descent.problem = replace(descent.problem, curvature_objective=None)
        return _Unroll(**vars(descent.solution(at)), descent=descent, segments=segments)

    @property
    def _order(self) -> int:
        return 1 if self.first_order else 2

    def _end(self, descent: Descent, segment: _Segment) -> Iterate:
        if segment.end is not None:
            return segment.end
        at = segment.start
        for objective in segment.objectives:
            at = descent.step(at, objective, self._order)
        return at

    def _verdict(self, count: int, skipped: int, residual: float) -> tuple[Status, str]:
        if self.first_order:
            return Status.APPROXIMATE, (
                "First order: second derivatives were left out, so hyper acts only through the "
                "starting point, the learning rate and the outer loss."
            )
        if residual > _EXPLOSION:
            return Status.DIVERGED, (
                f"The gradient grew {residual:.0e}-fold on its way back through {count} steps, so "
                "it says little about any step of useful size. Lower the inner learning rate, set "
                'truncate, or use solver="cg".'
            )
        if residual <= INNER_TOLERANCE:
            return Status.CONVERGED, f"Differentiated {count} steps, enough to forget their start."
        if skipped:
            return Status.APPROXIMATE, (
                f"Truncated to the last {count} steps, with {residual:.2g} of the outer gradient "
                "left over. Raise truncate for a more exact gradient."
            )
        return Status.MAX_ITER, (
            f"Exact for the budget of {count} steps, whose result still depends on their start."
        )
