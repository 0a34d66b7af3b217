"""Forward-mode unrolling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback, Solver
from solvers.derivatives.objective import Objective
from solvers.errors import ProblemError
from solvers.inner.descent import Iterate
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.methods.unrolled import Unrolled
from solvers.registry import register_solver
from solvers.unrolling.steps import (
    descent_of,
    has_own_steps,
    require_finite_through_torchopt,
    status_after,
)
from solvers.unrolling.tangents import Tangent, along_each_entry, push_forward
from solvers.vectors import Gradients, Tensors, dot, norm, random_like


@dataclass(frozen=True, kw_only=True)
class _ForwardSolution(InnerSolution):
    by_hyper: list[Tensor | None]
    """The derivative of params by each entry of hyper."""
    by_start: Tensor | None
    """The derivative of params along one random change of the start. It is small once converged."""


@register_solver
class Forward(Solver):
    """Carry d params / d hyper along with the steps (Franceschi et al., 2017).

    The gradient equals that of `unrolled`. No step or batch is kept, so memory does not grow with
    the steps, but time and memory grow with the entries of hyper. If the problem has no inner steps
    of its own, `unrolled` runs instead.
    """

    takes_inner_steps: ClassVar[bool] = True

    name: Literal["forward"] = "forward"
    max_size: PositiveInt = 100
    """Refuse a hyper with more entries than this."""

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if not has_own_steps(problem):
            return Unrolled().solve_inner(problem)
        hyper = problem.hyper
        if (size := sum(part.numel() for part in hyper)) > self.max_size:
            raise ProblemError(
                f"forward pays for each entry of hyper at each step, and {size:,} entries are more "
                f'than max_size={self.max_size}. Use {{"name": "unrolled", "checkpoint": True}}, '
                "which gives the same gradient, or raise max_size."
            )
        descent = descent_of(replace(problem, curvature_objective=None), self.name)
        at = Iterate(problem.start.detach(), problem.moments)
        tangents = push_forward({}, {"params": problem.start}, hyper, along_each_entry(hyper))
        tangents.append(Tangent({"params": random_like(at.params)}, [None] * len(hyper)))
        while not descent.finished(at):
            before = at.as_leaves()
            at = descent.step(before, _eager(descent.draw(at.params)), order=2)
            tangents = push_forward(before.vectors(), at.vectors(), hyper, tangents)
            assert at.gradient is not None
            at = at.as_leaves()._replace(gradient=at.gradient.detach())
            problem.progress("forward mode", at.steps, descent.budget)
        *by_hyper, by_start = (tangent.state["params"] for tangent in tangents)
        return _ForwardSolution(**vars(descent.solution(at)), by_hyper=by_hyper, by_start=by_start)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        if not isinstance(solution, _ForwardSolution):
            found = Unrolled().pull_back(solution, cotangent, memory)
            return replace(found, message=f"forward had no steps to follow. {found.message}")
        hyper, steps = solution.problem.hyper, solution.steps
        gradient, used, _ = solution.objective.gradient(solution.params, hyper)
        residual = 0.0
        if (left := solution.by_start) is not None:
            left = left if used is None else left * used
            # `along` estimates unrolled's residual, but unlike the norm it can be small by chance.
            along = abs(dot(cotangent, left)) / (norm(cotangent) or 1.0)
            residual = max(along, norm(left) / len(left) ** 0.5)
        grad = _by_part(hyper, solution.by_hyper, cotangent)
        require_finite_through_torchopt(solution.problem, grad, residual)
        hvps = steps * (len(solution.by_hyper) + 2)
        return Pullback(
            grad, self.name, *status_after(steps, residual), steps, hvps, residual, gradient
        )


def _eager(objective: Objective) -> Objective:
    """Turn compiling off, since a compiled backward pass cannot be differentiated again."""
    if objective.compiler is None:
        return objective
    objective.compiler.fall_back("the steps of forward are not compiled")
    return replace(objective, compiler=None)


def _by_part(hyper: Tensors, columns: Sequence[Tensor | None], cotangent: Tensor) -> Gradients:
    grad: list[Tensor | None] = []
    for part in hyper:
        own, columns = columns[: part.numel()], columns[part.numel() :]
        entries = [cotangent @ column for column in own if column is not None]
        grad.append(torch.stack(entries).to(part).view_as(part) if entries else None)
    return grad
