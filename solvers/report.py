"""How far to trust a hypergradient."""

from dataclasses import dataclass, field
from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Each member equals its name in lower case."""

    CONVERGED = "converged"
    """Both the solver and the inner problem met their tolerances."""
    MAX_ITER = "max_iter"
    """The solver spent its budget before it met its tolerance."""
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
    """The name of the solver that ran. Under `auto`, this is the solver that `auto` chose."""
    status: Status
    """How the solve ended."""
    message: str
    """The status in plain words, with what to try."""
    iterations: int
    """The number of iterations. For `unrolled`, it is the number of steps differentiated."""
    hvps: int
    """The number of Hessian-vector products, including those for estimates and preconditioners."""
    residual: float
    """The relative residual ‖Hx − b‖ / ‖b‖. For `unrolled`, it is the share of the outer gradient
    that reached the first differentiated step."""
    inner_steps: int
    """The number of steps that the inner optimiser took."""
    inner_grad_norm: float
    """The norm of the inner gradient at the params returned."""
    inner_converged: bool
    """Whether params seem to lie within 0.1% of a stationary point."""
    inner_seconds: float = field(default=0.0, compare=False)
    """The seconds that the inner solve took."""
    hypergradient_seconds: float = field(default=0.0, compare=False)
    """The seconds that the outer loss and the solver took, without drawing the outer batch."""
    curvature: str = "hessian"
    """The matrix that an implicit solver inverted: `hessian`, or one of the approximations
    `gauss_newton` and `curvature_loss`."""
    damping: float = 0.0
    """The number that was added to the curvature's diagonal, whether given or chosen."""

    @property
    def converged(self) -> bool:
        """Whether `status` is `converged`."""
        return self.status is Status.CONVERGED

    def __str__(self) -> str:
        return (
            f"{self.solver}: {self.status} (iterations {self.iterations}, residual "
            f"{self.residual:.1e}, inner gradient {self.inner_grad_norm:.1e}). {self.message}"
        )
