"""The inner problem as solvers see it, and what solving it leaves behind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from solvers.derivatives.objective import InnerKind, Objective
from solvers.inner.optimizers import FirstOrder, Moments, Optimizer
from solvers.inner.plan import Plan
from solvers.inner.recording import BatchRecording, Progress
from solvers.vectors import Layout, Tensors

Memory = dict[str, Tensor]
"""What a solver keeps between outer steps. Replace its tensors, and never change them in place."""


@dataclass(frozen=True)
class Minibatches:
    """The ways to reach inner data that comes in more than one batch."""

    length: Callable[[], int | None]
    """Returns the number of batches in a pass, if that is known and a pass can be repeated."""
    whole: Callable[[], Objective] | None
    """Returns the mean objective over a pass. It is `None` if a pass cannot be repeated."""
    fresh: Callable[[Tensor], Objective]
    """Draws a batch for the solver, from a stream apart from training's."""
    train: Callable[[Tensor], Objective]
    can_run_dry: bool
    """Whether the batches come from a generator, which may hold only enough for the inner steps."""
    shares: Callable[[], Sequence[float] | None]
    """Returns each batch's share of the examples, if the data is a list."""
    pick: Callable[[int, bool], Objective]
    """Returns a list's batch by its index. The flag says whether params will be trained on it."""


@dataclass(frozen=True)
class InnerProblem:
    """The inner problem at one value of hyper, as tensors and closures."""

    layout: Layout
    start: Tensor
    """The first params, as one vector. It is in hyper's graph if it depends on hyper."""
    hyper: Tensors
    """The tensors of hyper, as leaves that require grad."""
    next_objective: Callable[[Tensor], Objective]
    """Draws the batch for one step, given the current params."""
    curvature_objective: Callable[[Tensor], Objective] | None = None
    """Draws the batch on which to take the curvature. The default is the last step's batch."""
    kind: InnerKind = "loss"
    stochastic: bool = False
    """Whether the batch changes from step to step."""
    optimizer: Optimizer | Callable[[Tensor], Tensor] | None = None
    steps: int | None = None
    """The number of steps. `None` runs until a tolerance is met."""
    learning_rate: Callable[[Tensors, int], Tensor | float] | None = None
    """Maps hyper and the step's index to a rate that replaces the optimiser's."""
    plan: Plan | None = None
    """The groups, schedule, clipping and accumulation that go with a first-order optimiser."""
    moments: Moments = field(default_factory=dict)
    data: Minibatches | None = None
    """Access to the batches, or `None` if there is only one."""
    has_curvature_loss: bool = False
    carried: Memory | None = None
    """The solver's memory in a trainer, and `None` for a single hypergradient."""
    restarts: bool = False
    """Whether each outer step starts again from the first params."""
    record: Callable[[], BatchRecording] | None = None
    """Starts a recording that can replay `next_objective`. It is `None` if the batch is fixed."""
    precondition: Callable[[Tensor], Tensor] | None = None
    """Returns a new vector: a gradient scaled by the step sizes of the user's live optimiser."""
    progress: Progress = lambda task, done, total: None

    @property
    def has_symmetric_curvature(self) -> bool:
        return self.kind == "loss" or self.has_curvature_loss

    @property
    def can_take_single_steps(self) -> bool:
        """Whether a solver may advance params by a few steps in each outer step, without solving.

        On a single batch there is no noise, so the first outer step solves the problem fully.
        """
        if self.data is None and not self.carried:
            return False
        continues = self.carried is not None and not (self.restarts or self.needs_unrolling)
        stepwise = isinstance(self.optimizer, FirstOrder) or not (
            self.optimizer or self.has_curvature_loss
        )
        return continues and stepwise and self.steps != 0

    @property
    def path_depends_on_hyper(self) -> bool:
        """Whether hyper may set the start or the optimiser's settings, which needs unrolling."""
        learned = self.plan is not None and self.plan.is_learned
        return self.start.requires_grad or self.learning_rate is not None or learned

    @property
    def optimizer_changes_the_minimum(self) -> bool:
        """Whether a torchopt optimiser decays params or maximises, unseen by implicit solvers."""
        return bool(self.plan and self.plan.torchopt and self.plan.torchopt.changes_the_minimum)

    @property
    def needs_unrolling(self) -> bool:
        """Whether differentiating the minimum of the inner loss would miss part of the gradient."""
        return self.path_depends_on_hyper or self.optimizer_changes_the_minimum


@dataclass(frozen=True)
class InnerSolution:
    problem: InnerProblem
    params: Tensor
    """The final params, detached."""
    moments: Moments
    steps: int
    objective: Objective
    """The objective on the batch on which the curvature is taken."""
    whole_outer: bool = False
    """Whether the outer gradient is to be taken on all the outer data."""
    kept: dict[Any, Any] = field(default_factory=dict, kw_only=True)
    """A cache that later pull-backs from the same solution can reuse."""
