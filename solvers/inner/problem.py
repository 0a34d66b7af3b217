"""The inner problem as solvers see it, and what solving it leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from solvers.derivatives.objective import InnerKind, Objective
from solvers.inner.optimizers import Moments, Optimizer
from solvers.vectors import Layout, Tensors


@dataclass(frozen=True)
class InnerProblem:
    layout: Layout
    start: Tensor
    """The first params, as one vector. It is in hyper's graph if it depends on hyper."""
    hyper: Tensors
    """Leaves that require grad."""
    next_objective: Callable[[Tensor], Objective]
    """Draws the batch for one step, given the current params."""
    curvature_objective: Callable[[Tensor], Objective] | None = None
    """Draws the batch to linearise on. Without it, that is the last step's batch."""
    kind: InnerKind = "loss"
    stochastic: bool = False
    """Whether the batch changes from step to step."""
    optimizer: Optimizer | Callable[[Tensor], Tensor] | None = None
    steps: int | None = None
    """`None` means until a tolerance is met."""
    learning_rate: Callable[[Tensors, int], Tensor | float] | None = None
    """From hyper and the step's index to a rate that replaces the optimiser's."""
    moments: Moments = field(default_factory=dict)

    @property
    def path_depends_on_hyper(self) -> bool:
        """Whether hyper may shape the way to the solution, which only unrolling can see."""
        return self.start.requires_grad or self.learning_rate is not None


@dataclass(frozen=True)
class InnerSolution:
    problem: InnerProblem
    params: Tensor
    """Detached."""
    moments: Moments
    steps: int
    objective: Objective
    """The inner level on the batch to linearise on."""
