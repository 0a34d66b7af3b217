"""The default solver, which chooses another from the problem."""

import contextlib
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from solvers.base import Memory, Pullback, Solver
from solvers.errors import NoOutputsError, SecondDerivativeError
from solvers.implicit import SecondOrder
from solvers.inner.descent import MAX_STEPS, SAMPLED_STEPS, with_first_order
from solvers.inner.optimizers import FirstOrder
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.methods.amigo import Amigo
from solvers.methods.cg import ConjugateGradient
from solvers.methods.forward import Forward, NoForwardModeError
from solvers.methods.gmres import Gmres
from solvers.methods.neumann import Neumann
from solvers.methods.penalty import Penalty
from solvers.methods.soba import Soba
from solvers.methods.unrolled import Unrolled
from solvers.outer import OuterGradient, OuterLevel
from solvers.registry import register_solver
from solvers.report import Status
from solvers.stochastic import StochasticSolver
from solvers.unrolling import default_slots, has_own_steps

FEW_STEPS = 20
LONG_RUN = 1000
FEW_ENTRIES = 4
"""The most entries of hyper for which forward mode is chosen."""
SMALL_MODEL, LARGE_MODEL = 10**4, 10**7
"""Thresholds on the number of entries of params."""
PASSES = 100
"""The most iterations of a solve on the whole data, when the inner steps were on batches."""

_SAFER_SETTINGS = {1: {"curvature": "gauss_newton", "damping": "auto"}, 2: {"damping": "auto"}}
"""The settings to use after negative curvature. Level 2 is for a loss without marked outputs."""
_AFRESH = "each inner solve starts afresh, and may not converge"
_WHY_SAFER = ", and the Hessian was indefinite"


@dataclass(frozen=True, kw_only=True)
class _AutoSolution(InnerSolution):
    solver: Solver
    reason: str
    solution: InnerSolution
    """The chosen solver's own solution, which may hold more than the params."""


@register_solver
class Auto(Solver):
    """Choose a solver from the problem. The report names the choice and the reason."""

    name: Literal["auto"] = "auto"

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        solver, reason = _choose(problem)
        if isinstance(solver, Soba):  # by default it would take only one step
            problem = replace(with_first_order(problem), steps=problem.steps or SAMPLED_STEPS)
        if level := int((problem.carried or {}).get("caution", 0)):
            solver, reason = solver.model_copy(update=_SAFER_SETTINGS[level]), reason + _WHY_SAFER
        try:
            found = solver.solve_inner(problem)
        except NoForwardModeError:
            solver, reason = Unrolled(checkpoint=True), "the inner loss has no forward mode"
            found = solver.solve_inner(problem)
        except SecondDerivativeError as error:
            solver, reason = _without_second_derivatives(problem, error)
            found = solver.solve_inner(problem)
        common = found.problem, found.params, found.moments, found.steps, found.objective
        # In meta-learning, an outer batch belongs to the same task as the inner batches.
        may_be_a_task = problem.start.requires_grad or problem.learning_rate is not None
        whole = problem.carried is None and not may_be_a_task
        return _AutoSolution(*common, whole, solver=solver, reason=reason, solution=found)

    def outer_gradient(
        self, solution: InnerSolution, outer: OuterLevel, memory: Memory
    ) -> OuterGradient:
        assert isinstance(solution, _AutoSolution)
        if solution.whole_outer:
            return outer.on_whole_data()
        return solution.solver.outer_gradient(solution.solution, outer, memory)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        assert isinstance(solution, _AutoSolution)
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
    symmetric = problem.has_symmetric_curvature
    if problem.path_depends_on_hyper and can_unroll:
        return _through_the_steps(problem, "hyper may shape the start or the optimiser")
    if problem.optimizer_changes_the_minimum:
        return _through_the_steps(problem, "the torchopt optimiser decays params or maximises")
    if problem.stochastic and problem.carried is not None and not _follows_version_1(problem):
        if problem.restarts and can_unroll and steps != 0:
            return _through_the_steps(problem, _AFRESH)
        if symmetric and can_unroll and steps != 0 and problem.curvature_objective is None:
            return Soba(), "the batches keep changing"
        if symmetric and problem.data and not problem.data.can_run_dry:
            return Amigo(), "the batches keep changing"
    if first_order and steps and steps <= FEW_STEPS and not problem.has_curvature_loss:
        return Unrolled(), f"{steps} inner steps are cheap to unroll and may not converge"
    whole = bool(problem.carried is None and problem.data and problem.data.length())
    budget = {"max_iter": PASSES} if whole and problem.stochastic else {}
    if not symmetric:
        solver = Gmres(warm_start=True, whole_data=whole, **budget)
        return solver, "the inner Jacobian need not be symmetric"
    if problem.stochastic and not whole:
        return Neumann(max_iter=20), "the curvature of one batch is noisy"
    reason = "the inner data can be gone through whole" if whole else "the inner loss is fixed"
    return ConjugateGradient(warm_start=True, whole_data=whole, **budget), reason


def _through_the_steps(problem: InnerProblem, reason: str) -> tuple[Solver, str]:
    """Choose how to unroll. Reverse mode is faster, so use forward mode only to save memory."""
    steps, size = problem.steps or MAX_STEPS, len(problem.start)
    if steps <= (5 * FEW_STEPS if size < SMALL_MODEL else FEW_STEPS):
        return Unrolled(), reason
    few = sum(part.numel() for part in problem.hyper) <= FEW_ENTRIES
    if few and has_own_steps(problem) and not _follows_version_1(problem):
        is_long = (problem.steps or 0) > LONG_RUN
        if is_long and problem.record and not problem.record().can_draw_again:
            return Forward(), f"{reason}, and unrolled would have to keep every batch"
        if size > LARGE_MODEL and default_slots(steps) > 4 * FEW_ENTRIES:
            return Forward(), f"{reason}, and unrolled's states would take gigabytes"
    return Unrolled(checkpoint=True), reason


def _follows_version_1(problem: InnerProblem) -> bool:
    """Whether the trainer resumed a state of version 1, and must choose as that release did."""
    return "first_rules" in (problem.carried or {})


def _pull_back_safely(
    solution: _AutoSolution, cotangent: Tensor, memory: Memory
) -> tuple[Pullback, str]:
    """Pull back. After negative curvature, use safer settings in this step and all later ones."""
    solver, reason, found = solution.solver, solution.reason, solution.solution
    pullback = solver.pull_back(found, cotangent, memory)
    if pullback.status is not Status.NEGATIVE_CURVATURE or not isinstance(solver, SecondOrder):
        return pullback, reason
    if "caution" in memory or _follows_version_1(solution.problem):
        return pullback, reason
    # Damping alone biases the gradient, which pays only if v could otherwise grow without limit.
    for level in (1, 2) if isinstance(solver, StochasticSolver) else (1,):
        memory.clear()
        with contextlib.suppress(NoOutputsError):
            safer = solver.model_copy(update=_SAFER_SETTINGS[level]).pull_back(
                found, cotangent, memory
            )
            memory["caution"] = torch.tensor(level)
            return replace(safer, hvps=safer.hvps + pullback.hvps), reason + _WHY_SAFER
    return pullback, reason


def _without_second_derivatives(
    problem: InnerProblem, error: SecondDerivativeError
) -> tuple[Solver, str]:
    if problem.needs_unrolling or problem.kind != "loss":
        raise error
    return Penalty(), "the inner loss has no usable second derivative"
