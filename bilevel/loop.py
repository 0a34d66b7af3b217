"""`optimize`, which runs a whole outer loop in one call."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from bilevel import display
from bilevel.gradient import Hypergradient
from bilevel.problem import Problem
from bilevel.snapshot import Record
from bilevel.trainer import Callback, OuterOptimizer, Trainer
from solvers.errors import BilevelError
from solvers.registry import SolverSpec
from solvers.settings import whole_number


@dataclass(frozen=True)
class Result:
    """The result of `optimize`."""

    hyper: Any
    """Hyper after the last outer update."""
    params: Any
    """The inner solution of the last step, which was found before the last outer update."""
    history: list[Record] = field(repr=False)
    """A record for each outer step."""


def optimize(
    problem: Problem,
    solver: SolverSpec = "auto",
    steps: int = 100,
    optimizer: OuterOptimizer | None = None,
    *,
    group_lr: Mapping[str, float] | None = None,
    warm_start: bool | Literal["auto"] = "auto",
    clip_grad_norm: float | None = None,
    project: Callable[[Any], Any] | None = None,
    transform_grad: Callable[[Hypergradient], Any] | None = None,
    callbacks: Iterable[Callback] = (),
    seed: int | None = None,
    progress: bool = True,
) -> Result:
    """Take `steps` outer steps, or fewer if a callback returns `True`.

    `progress` goes to standard error, as a bar on a terminal and as ten lines in a log. The other
    arguments go to `Trainer`. If a step fails, the error's `result` holds the earlier steps.
    """
    whole_number("steps", steps, least=0)
    trainer = Trainer(
        problem,
        solver,
        optimizer,
        group_lr=group_lr,
        warm_start=warm_start,
        clip_grad_norm=clip_grad_norm,
        project=project,
        transform_grad=transform_grad,
        callbacks=callbacks,
        seed=seed,
    )
    try:
        with display.progress("steps", steps, hidden=not progress) as show:
            while len(trainer.history) < steps and not trainer.stop_requested:
                record = trainer.step()
                show(record.step, f"outer_loss {record.outer_loss:.6g}")
    except BilevelError as error:
        error.result = Result(trainer.hyper, trainer.params, trainer.history)
        raise
    return Result(trainer.hyper, trainer.params, trainer.history)
