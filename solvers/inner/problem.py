"""The inner problem as solvers see it, and what solving it leaves behind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from solvers.derivatives.objective import InnerKind, Objective
from solvers.inner.optimizers import FirstOrder, Moments, Optimizer
from solvers.inner.plan import Plan
from solvers.inner.recording import Progress, Recording
from solvers.vectors import Layout, Tensors

Memory = dict[str, Tensor]
"""What a solver keeps from one outer step for the next. Replace entries; never change them."""


@dataclass(frozen=True)
class Minibatches:
    """The ways to reach inner data that comes in more than one batch."""

    length: Callable[[], int | None]
    """The batches in a pass, if it can be repeated and their number is known."""
    whole: Callable[[], Objective] | None
    """The mean over a pass, if it can be repeated."""
    fresh: Callable[[Tensor], Objective]
    """A batch for the solver, from a stream of its own."""
    train: Callable[[Tensor], Objective]
    """The next batch to step params on."""
    can_run_dry: bool
    """Whether they come from a generator, which may hold no more than the inner steps need."""
    shares: Callable[[], Sequence[float] | None]
    """For a list: each batch's share of the examples."""
    pick: Callable[[int, bool], Objective]
    """For a list: a batch by its index, and whether params will step on it."""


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
    plan: Plan | None = None
    """The groups, schedule, clipping and accumulation that go with a first-order optimiser."""
    moments: Moments = field(default_factory=dict)
    data: Minibatches | None = None
    """`None` if one batch is all there is."""
    has_stand_in: bool = False
    """Whether each objective has a `stand_in`."""
    carried: Memory | None = None
    """The solver's memory, if outer steps follow one another."""
    restarts: bool = False
    """Whether each of those steps goes back to the first params."""
    record: Callable[[], Recording] | None = None
    """Takes over from `next_objective`, for steps to be replayed. `None` if that never changes."""
    progress: Progress = lambda task, done, total: None

    @property
    def has_symmetric_curvature(self) -> bool:
        return self.kind == "loss" or self.has_stand_in

    @property
    def can_take_single_steps(self) -> bool:
        """Whether a solver may advance params a little in each outer step, and never finish.

        On one batch, where a solve is free of noise, the first outer step makes a whole one.
        """
        if self.data is None and not self.carried:
            return False
        continues = self.carried is not None and not (self.restarts or self.needs_unrolling)
        stepwise = isinstance(self.optimizer, FirstOrder) or not (
            self.optimizer or self.has_stand_in
        )
        return continues and stepwise and self.steps != 0

    @property
    def path_depends_on_hyper(self) -> bool:
        """Whether hyper may shape the way to the solution, which only unrolling can see."""
        steered = self.plan is not None and self.plan.is_steered
        return self.start.requires_grad or self.learning_rate is not None or steered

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
    """Detached."""
    moments: Moments
    steps: int
    objective: Objective
    """The inner level on the batch to linearise on."""
    whole_outer: bool = False
    """Whether the outer gradient is to be taken on all the outer data."""
    kept: dict[Any, Any] = field(default_factory=dict, kw_only=True)
    """What one pull-back made that another from the same solution can use."""
