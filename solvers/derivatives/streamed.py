"""Objectives that average several batches, at the memory of one batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from solvers.derivatives.objective import Backward, Gradient, Objective, plain_backward
from solvers.vectors import Gradients, Tensors, add, scaled


@dataclass(kw_only=True)
class Streamed(Objective):
    """A mean over batches, whose derivatives are summed batch by batch.

    Only `function` puts all the batches in one graph.
    """

    mean: Callable[[Callable[[Objective], Gradients], str], Gradients]
    """Averages a term over the examples of one pass. The string labels the progress line."""

    def gradient(self, params: Tensor, hyper: Tensors) -> Gradient:
        return self._mean_gradient(lambda batch: batch.gradient(params, hyper), params.detach())

    def differentiable_gradient(
        self, params: Tensor, hyper: Tensors, backward: Backward = plain_backward
    ) -> Gradient:
        if not self.is_hooked:
            return super().differentiable_gradient(params, hyper, backward)
        # A hook sees each batch's own gradient.
        return self._mean_gradient(lambda b: b.differentiable_gradient(params, hyper), params)

    def hyper_gradient(self, params: Tensor, hyper: Tensors) -> Gradients:
        return self.mean(lambda batch: batch.hyper_gradient(params, hyper), "gradient by hyper")

    def _mean_gradient(self, gradient: Callable[[Objective], Gradient], params: Tensor) -> Gradient:
        def of_batch(batch: Objective) -> Gradients:
            vector, used, loss = gradient(batch)
            usage = torch.ones_like(vector) if used is None else used.to(vector)
            return [vector, usage, vector.new_tensor(loss)]

        vector, usage, loss = self.mean(of_batch, "inner gradient")
        assert vector is not None
        assert usage is not None
        assert loss is not None
        used = None if usage.all() else usage > 0
        return self.with_decay(Gradient(vector, used, loss.item()), params)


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
    if drawn[0].curvature_loss is not None:
        objective.curvature_loss = _mean_of(
            lambda: (b.curved for b in batches()), drawn[0].curved, count
        )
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
