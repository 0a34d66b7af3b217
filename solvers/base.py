"""The interface of every solver."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from pydantic import field_validator
from torch import Tensor

from solvers.derivatives.streamed import Streamed
from solvers.errors import ProblemError
from solvers.inner.descent import solve_inner
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.inner.problem import Memory as Memory
from solvers.outer import OuterGradient, OuterLevel
from solvers.report import Report, Status
from solvers.settings import Settings
from solvers.vectors import Gradients, norm, require_finite

INNER_TOLERANCE = 1e-3
"""Params count as converged within this distance of a stationary point, relative to their norm."""


@dataclass(frozen=True)
class Pullback:
    """The part of the hypergradient that flows through params, and how it was found."""

    grad: Gradients
    solver: str
    status: Status
    message: str
    iterations: int
    hvps: int
    residual: float
    inner_gradient: Tensor | None
    """`None` if the solver does not compute it. The report then claims no convergence."""
    curvature_scale: float | None = None
    """A typical eigenvalue of the curvature, if known. It turns a gradient norm into a distance."""
    warning: str = ""
    """A warning for the user that does not change the status."""
    curvature: str = "hessian"
    damping: float = 0.0
    is_estimate: bool = False
    """Whether `grad` and `inner_gradient` are means over a sample of the batches."""


class Solver(Settings):
    """A method for the hypergradient: frozen settings, and no state of its own."""

    needs_symmetry: ClassVar[bool] = False
    takes_inner_steps: ClassVar[bool] = False
    """Whether the solver differentiates the inner steps, and so needs a first-order optimiser."""

    name: str
    """The name that selects this solver in `solver=` and in a config."""
    compile: bool | Literal["static"] = False
    """Run the inner steps and the solver's iterations as machine code, which needs a C compiler.
    `static` also promises that every call of a loss does the same operations, so Python need not
    run the losses again."""

    @field_validator("compile", mode="wrap")
    @classmethod
    def _with_one_message(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value)
        except ValueError:
            raise ValueError(f'must be true, false or "static", not {value!r}') from None

    def is_symmetric(self, problem: InnerProblem) -> bool:
        return problem.kind == "loss"

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if self.needs_symmetry and not self.is_symmetric(problem):
            raise ProblemError(
                f"{self.name} needs a symmetric Hessian, but with inner_kind={problem.kind!r} the "
                'Jacobian need not be symmetric. Use solver="gmres".'
            )
        if problem.optimizer_changes_the_minimum:
            raise ProblemError(
                f"{self.name} differentiates the minimum of the inner loss here, but this torchopt "
                'optimiser decays params or maximises. Use solver="unrolled" with inner steps, or '
                'move the weight decay into the inner loss or into {"name": "torchopt", '
                '"weight_decay": ...}, where it is an L2 term for every optimiser but adamw.'
            )
        return solve_inner(problem)

    def outer_gradient(
        self, solution: InnerSolution, outer: OuterLevel, memory: Memory
    ) -> OuterGradient:
        return outer.on_whole_data(insist=True) if solution.whole_outer else outer.on_next_batch()

    @abstractmethod
    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        """Return cotangentᵀ · d params / d hyper, where the cotangent is ∂outer/∂params."""


def make_report(
    solution: InnerSolution, pullback: Pullback, inner_seconds: float, seconds: float
) -> Report:
    grad_norm, inner_converged = math.nan, False
    if (gradient := pullback.inner_gradient) is not None:
        remedy = "Check the data, params and hyper."
        grad_norm = require_finite(norm(gradient), "The inner gradient", remedy)
        inner_converged = grad_norm == 0 or _is_stationary(solution, pullback, gradient, grad_norm)
    status, message = pullback.status, pullback.message
    if gradient is not None and not inner_converged:
        status = Status.INNER_NOT_CONVERGED if status is Status.CONVERGED else status
        message += f" The inner problem has not converged (gradient norm {grad_norm:.2g})"
        if solution.problem.stochastic and isinstance(solution.objective, Streamed):
            message += ": steps on batches end near a solution, and nearer at a lower rate."
        elif solution.problem.stochastic or pullback.is_estimate:
            message += ", or that is the noise of the batches."
        elif solution.problem.steps is None:
            message += ": try another inner optimiser or learning rate, or a smoother loss."
        else:
            message += ": to differentiate its solution, raise inner_steps or leave it out."
    return Report(
        pullback.solver,
        status,
        message,
        pullback.iterations,
        pullback.hvps,
        pullback.residual,
        solution.steps,
        grad_norm,
        inner_converged,
        inner_seconds,
        seconds,
        pullback.curvature,
        pullback.damping,
    )


def _is_stationary(
    solution: InnerSolution, pullback: Pullback, gradient: Tensor, grad_norm: float
) -> bool:
    params, problem = solution.params, solution.problem
    scale = pullback.curvature_scale or solution.objective.curvature_along(
        gradient, params, problem.hyper, gradient
    )
    reach = INNER_TOLERANCE * scale
    # Where the solution is zero, the starting point gives the scale.
    return grad_norm <= reach * norm(params) or grad_norm <= reach * 1e-3 * norm(
        problem.start.detach()
    )
