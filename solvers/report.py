"""How far to trust a hypergradient."""

from dataclasses import dataclass, field
from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Each member equals its name in lower case."""

    CONVERGED = "converged"
    """Both the solver and the inner problem met their tolerances."""
    MAX_ITER = "max_iter"
    """The solver spent its budget first."""
    APPROXIMATE = "approximate"
    """The method leaves something out by design."""
    INNER_NOT_CONVERGED = "inner_not_converged"
    """The solver met its tolerance, but at params that do not solve the inner problem."""
    NEGATIVE_CURVATURE = "negative_curvature"
    """The curvature is not positive definite, so params are not at a strict minimum."""
    DIVERGED = "diverged"
    """A series or an unrolled gradient grew instead of settling."""


@dataclass(frozen=True)
class Report:
    """What a solver did, and what it knows about its own error."""

    solver: str
    """The solver that ran. Under `auto`, the one it chose."""
    status: Status
    """How the solve ended."""
    message: str
    """The status in plain words, with what to try."""
    iterations: int
    """The solver's iterations. For `unrolled`, the steps that it differentiated."""
    hvps: int
    """Hessian-vector products spent, estimates and preconditioners included."""
    residual: float
    """‖Hx − b‖ / ‖b‖. For `unrolled`, the share of the outer gradient that reached the start."""
    inner_steps: int
    """The steps that the inner optimiser took."""
    inner_grad_norm: float
    """The norm of the inner gradient at the params returned."""
    inner_converged: bool
    """Whether params seem to lie within 0.1% of a stationary point."""
    inner_seconds: float = field(default=0.0, compare=False)
    """Time for the inner solve."""
    hypergradient_seconds: float = field(default=0.0, compare=False)
    """Time for the outer loss and the solver, without drawing the outer batch."""
    curvature: str = "hessian"
    """What an implicit solver inverted: `hessian`, or as an approximation to it `gauss_newton` or
    `curvature_loss`."""
    damping: float = 0.0
    """What was added to the curvature's diagonal, whether given or chosen."""

    @property
    def converged(self) -> bool:
        """Whether `status` is `converged`."""
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        return (
            f"{self.solver}: {self.status} (iterations {self.iterations}, residual "
            f"{self.residual:.1e}, inner gradient {self.inner_grad_norm:.1e}). {self.message}"
        )
