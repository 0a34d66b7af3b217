"""The default solver, which chooses another from the problem."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from solvers.base import Memory, Pullback, Solver
from solvers.errors import NoOutputsError, SecondDerivativeError
from solvers.implicit import SecondOrder
from solvers.inner.optimizers import FirstOrder
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.methods.amigo import Amigo
from solvers.methods.cg import ConjugateGradient
from solvers.methods.gmres import Gmres
from solvers.methods.neumann import Neumann
from solvers.methods.penalty import Penalty
from solvers.methods.unrolled import Unrolled
from solvers.registry import register_solver
from solvers.report import Status

FEW_STEPS = 20
PASSES = 100
"""The most iterations of a solve on the whole data, when the inner steps were on batches."""

_SAFER: tuple[tuple[dict[str, str], str], ...] = (
    ({}, ""),
    ({"curvature": "gauss_newton", "damping": "auto"}, ", and the Hessian was indefinite"),
    ({"damping": "auto"}, ", and the Hessian was indefinite"),
)
"""What negative curvature turns a solver into. The second is for a loss with no marked outputs."""


@dataclass(frozen=True, kw_only=True)
class _Delegated(InnerSolution):
    solver: Solver
    reason: str
    solution: InnerSolution
    """As the chosen solver made it, with whatever that keeps beside the params."""


@register_solver
class Auto(Solver):
    """Choose a solver from the problem. The report names the choice and the reason."""

    name: Literal["auto"] = "auto"

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        solver, reason = _choose(problem)
        if problem.data and problem.data.recent:
            # A generator may hold no more batches than the inner steps need.
            problem = replace(problem, data=replace(problem.data, fresh=problem.data.recent))
        try:
            found = solver.solve_inner(problem)
        except SecondDerivativeError as error:
            solver, reason = _without_second_derivatives(problem, error)
            found = solver.solve_inner(problem)
        common = found.problem, found.params, found.moments, found.steps, found.objective
        # Where hyper sets the start, an outer batch belongs with the inner ones of its own task.
        whole = problem.carried is None and not problem.path_depends_on_hyper
        return _Delegated(*common, whole, solver=solver, reason=reason, solution=found)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        assert isinstance(solution, _Delegated)
        try:
            pullback, reason = _pull_back_safely(solution, cotangent, memory)
        except SecondDerivativeError as error:
            solver, reason = _without_second_derivatives(solution.problem, error)
            pullback = solver.pull_back(solution.solution, cotangent, memory)
        message = f"auto chose {pullback.solver}: {reason}. {pullback.message}"
        return replace(pullback, message=message)


def _choose(problem: InnerProblem) -> tuple[Solver, str]:
    steps, first_order = problem.steps, isinstance(problem.optimizer, FirstOrder)
    can_unroll = first_order or problem.optimizer is None
    unrolled = Unrolled(checkpoint=steps is None or steps > 5 * FEW_STEPS)
    symmetric = problem.kind == "loss" or problem.has_stand_in
    if problem.path_depends_on_hyper and can_unroll:
        return unrolled, "hyper may shape the start or the learning rate"
    if problem.stochastic and problem.carried is not None and not _has_first_rules(problem):
        if problem.restarts and can_unroll and steps != 0:
            return unrolled, "each inner solve starts afresh, and may not converge"
        if symmetric:
            return Amigo(max_iter=_as_costly_as_unrolling(steps)), "the batches keep changing"
    if first_order and steps and steps <= FEW_STEPS and not problem.has_stand_in:
        return unrolled, f"{steps} inner steps are cheap to unroll and may not converge"
    whole = bool(problem.data and problem.data.length and problem.carried is None)
    budget = {"max_iter": PASSES} if whole and problem.stochastic else {}
    if not symmetric:
        solver = Gmres(warm_start=True, whole_data=whole, **budget)
        return solver, "the inner Jacobian need not be symmetric"
    if problem.stochastic and not whole:
        return Neumann(max_iter=20), "the curvature of one batch is noisy"
    reason = "the inner data can be gone through whole" if whole else "the inner loss is fixed"
    return ConjugateGradient(warm_start=True, whole_data=whole, **budget), reason


def _as_costly_as_unrolling(steps: int | None) -> int:
    """A product on a fresh batch costs about as much as going back through two steps."""
    return min(max(steps // 2, 1), 10) if steps else 10


def _has_first_rules(problem: InnerProblem) -> bool:
    """A trainer from a state of version 1 keeps choosing as it did, without later methods."""
    return "first_rules" in (problem.carried or {})


def _pull_back_safely(
    solution: _Delegated, cotangent: Tensor, memory: Memory
) -> tuple[Pullback, str]:
    """Once negative curvature has been met, this and all later steps avoid it."""

    def attempt(level: int) -> tuple[Pullback, str]:
        changes, why = _SAFER[level]
        solver = solution.solver.model_copy(update=changes) if changes else solution.solver
        return solver.pull_back(solution.solution, cotangent, memory), solution.reason + why

    level = int(memory.get("caution", 0))
    found = attempt(level)
    if level or found[0].status is not Status.NEGATIVE_CURVATURE:
        return found
    if not isinstance(solution.solver, SecondOrder) or _has_first_rules(solution.problem):
        return found
    memory.clear()
    try:
        level, safer = 1, attempt(1)
    except NoOutputsError:
        if not isinstance(solution.solver, Amigo):  # only its v could grow without limit
            return found
        level, safer = 2, attempt(2)
    memory["caution"] = torch.tensor(level)
    return replace(safer[0], hvps=safer[0].hvps + found[0].hvps), safer[1]


def _without_second_derivatives(
    problem: InnerProblem, error: SecondDerivativeError
) -> tuple[Solver, str]:
    if problem.path_depends_on_hyper or problem.kind != "loss":
        raise error
    return Penalty(), "the inner loss has no usable second derivative"
