"""Gradient accumulation: several batches as the objective of one step."""

from collections.abc import Callable, Iterator
from typing import Any

from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.vectors import Gradients, Tensors, add, scaled


def accumulated(draw: Callable[[], Objective], count: int) -> Objective:
    """Return the mean of `count` batches as one objective, for gradient accumulation.

    Each batch is drawn only after the previous one has run, so buffers and random generators
    advance as in a training loop.
    """
    drawn = [draw()]

    def batches() -> Iterator[Objective]:
        for index in range(count):
            if index == len(drawn):
                drawn.append(draw())
            yield drawn[index]

    objective = _mean_of(batches, drawn[0], count)
    if drawn[0].stand_in is not None:
        objective.stand_in = _mean_of(lambda: (b.curved for b in batches()), drawn[0].curved, count)
    return objective


def _mean_of(batches: Callable[[], Iterator[Objective]], first: Objective, count: int) -> Streamed:
    def mean(term: Callable[[Objective], Gradients], task: str = "") -> Gradients:
        total: Gradients = []
        for batch in batches():
            part = scaled(term(batch), 1 / count)
            total = add(total, part) if total else part
        return total

    def function(params: Tensors, hyper: Tensors) -> Any:
        if first.kind == "loss":
            return mean(lambda batch: [batch.function(params, hyper)])[0]
        return mean(lambda batch: batch.function(params, hyper))

    return Streamed(
        function,
        first.layout,
        first.kind,
        name=first.name,
        known=first.known,
        is_hooked=first.is_hooked,
        mean=mean,
    )
