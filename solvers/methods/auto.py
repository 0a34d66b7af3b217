"""The default solver, which chooses another from the problem."""

from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from solvers.base import Memory, Pullback, Solver
from solvers.errors import SecondDerivativeError
from solvers.inner.optimizers import FirstOrder
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.methods.cg import ConjugateGradient
from solvers.methods.gmres import Gmres
from solvers.methods.neumann import Neumann
from solvers.methods.penalty import Penalty
from solvers.methods.unrolled import Unrolled
from solvers.registry import register_solver

_FEW_STEPS = 20


@dataclass(frozen=True)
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
        try:
            found = solver.solve_inner(problem)
        except SecondDerivativeError as error:
            solver, reason = _fall_back(problem, error)
            found = solver.solve_inner(problem)
        common = problem, found.params, found.moments, found.steps, found.objective
        return _Delegated(*common, solver, reason, found)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        assert isinstance(solution, _Delegated)
        solver, reason = solution.solver, solution.reason
        try:
            pullback = solver.pull_back(solution.solution, cotangent, memory)
        except SecondDerivativeError as error:
            solver, reason = _fall_back(solution.problem, error)
            pullback = solver.pull_back(solution.solution, cotangent, memory)
        return replace(pullback, message=f"auto chose {solver.name}: {reason}. {pullback.message}")


def _fall_back(problem: InnerProblem, error: SecondDerivativeError) -> tuple[Solver, str]:
    if problem.path_depends_on_hyper or problem.kind != "loss":
        raise error
    return Penalty(), "the inner loss has no usable second derivative"


def _choose(problem: InnerProblem) -> tuple[Solver, str]:
    steps, first_order = problem.steps, isinstance(problem.optimizer, FirstOrder)
    if problem.path_depends_on_hyper and (first_order or problem.optimizer is None):
        long = steps is None or steps > 5 * _FEW_STEPS
        return Unrolled(checkpoint=long), "hyper may shape the start or the learning rate"
    if first_order and steps and steps <= _FEW_STEPS:
        return Unrolled(), f"{steps} inner steps are cheap to unroll and may not converge"
    if problem.kind != "loss":
        return Gmres(warm_start=True), "the inner Jacobian need not be symmetric"
    if problem.stochastic:
        return Neumann(max_iter=20), "the curvature of one batch is noisy"
    return ConjugateGradient(warm_start=True), "the inner loss is on one fixed batch"
