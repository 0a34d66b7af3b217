"""What `unrolled` and `forward` share: which steps to differentiate, and the resulting status."""

import math
from dataclasses import replace

import torch

from solvers.base import INNER_TOLERANCE
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import ritz_values
from solvers.errors import NonFiniteError, ProblemError
from solvers.inner.descent import MAX_STEPS, Descent, with_first_order
from solvers.inner.optimizers import FirstOrder, Sgd
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.report import Status
from solvers.vectors import Gradients, default_tolerance

_EXPLOSION = 1e4


def has_own_steps(problem: InnerProblem) -> bool:
    """Whether to differentiate the problem's own steps, and not steps chosen at its solution."""
    return problem.steps != 0 and bool(
        problem.optimizer or problem.stochastic or problem.path_depends_on_hyper
    )


def descent_of(problem: InnerProblem, solver: str) -> Descent:
    problem = problem if problem.optimizer else with_first_order(problem)
    if not isinstance(problem.optimizer, FirstOrder):
        raise ProblemError(
            f"{solver} cannot differentiate through lbfgs or your own function. Set "
            'inner_optimizer to a first-order optimiser, such as sgd or adam, or use solver="cg".'
        )
    return Descent(problem, problem.optimizer)


def require_finite_through_torchopt(
    problem: InnerProblem, grad: Gradients, residual: float
) -> None:
    """Name `eps_root`, since torchopt's square roots have no derivative at a zero gradient."""
    if not (problem.plan and problem.plan.torchopt):
        return
    if math.isnan(residual) or not all(part is None or part.isfinite().all() for part in grad):
        raise NonFiniteError(
            "The derivative of the torchopt optimiser's steps is not finite. Its square root has "
            "none where an entry of the inner gradient is exactly zero: give adam or adamw "
            'eps_root=1e-12, or use the built-in "adam", "rmsprop" or "adagrad", which need no '
            "eps_root. Otherwise lower the inner learning rate."
        )


def status_after(count: int, residual: float, truncated: bool = False) -> tuple[Status, str]:
    """Return the status. `residual` is how much of a change at the first step reaches the last."""
    if residual > _EXPLOSION:
        return Status.DIVERGED, (
            f"The gradient grew {residual:.0e}-fold on its way through {count} steps, so it says "
            "little about any step of useful size. Lower the inner learning rate, set unrolled's "
            'truncate, or use solver="cg".'
        )
    if residual <= INNER_TOLERANCE:
        return Status.CONVERGED, f"Differentiated {count} steps, enough to forget their start."
    if truncated:
        return Status.APPROXIMATE, (
            f"Truncated to the last {count} steps, with {residual:.2g} of the outer gradient "
            "left over. Raise truncate for a more exact gradient."
        )
    return Status.MAX_ITER, (
        f"Exact for the budget of {count} steps, whose result still depends on their start."
    )


def steps_at_solution(solved: InnerSolution) -> tuple[InnerProblem, bool]:
    """Return steps to unroll from a solution, and whether that solution is a saddle.

    They serve where the user gave no steps, and are tuned to the curvature so that their derivative
    converges to the implicit gradient.
    """
    problem, objective = solved.problem, solved.objective
    precision = problem.layout.precision
    eigenvalues = ritz_values(
        Curvature(replace(objective, curvature_loss=None), solved.params, problem.hyper),
        products=40,
    )
    lowest, largest = eigenvalues[0].item(), eigenvalues.abs().max().item() or 1.0
    # Exactly flat directions carry no gradient, so they need not be waited for.
    rounding = 10 * torch.finfo(precision).eps * largest
    condition = 2 * largest / min(eigenvalues[eigenvalues > rounding].tolist(), default=largest)
    e_folds = -1.2 * math.log(default_tolerance(precision))

    if at_saddle := lowest < -10 * rounding:
        # The derivative grows for ever, so stop while that growth is still small.
        optimizer, steps = Sgd(lr=0.9 / largest), largest / -lowest
    elif problem.kind == "loss":
        timescale = min(math.sqrt(condition), 200)
        momentum = (timescale - 1) / (timescale + 1)
        optimizer = Sgd(lr=0.9 / largest, momentum=momentum, nesterov=True)
        steps = timescale * e_folds
    else:
        optimizer = Sgd(lr=1.0 if problem.kind == "fixed_point" else 0.5 / largest)
        steps = 10 * condition * e_folds
    at_solution = replace(
        problem,
        start=solved.params,
        next_objective=lambda params: objective,
        optimizer=optimizer,
        steps=min(math.ceil(steps), MAX_STEPS),
        plan=None,
        moments={},
    )
    return at_solution, at_saddle
