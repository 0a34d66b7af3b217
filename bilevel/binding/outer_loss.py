"""The outer loss and its gradient at the inner solution, on one batch or on all."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.data.batches import Batch
from bilevel.data.passes import Pass
from bilevel.display import Ticker
from bilevel.losses.loss import BatchLoss, as_numbers
from bilevel.losses.whole_pass import WholePassLoss
from bilevel.state import State
from solvers.derivatives.autodiff import grad
from solvers.outer import OuterGradient
from solvers.vectors import Gradients, Layout, Tensors, require_finite

_REMEDY = "Check the outer data and hyper, and that the inner loss has a minimum."


class OuterLoss:
    def __init__(self, binding: Binding, state: State) -> None:
        self._binding, self._state = binding, state
        self.drawing_seconds = 0.0
        self.was_whole = False
        self._latest: Batch | None = None

    def on_next_batch(self) -> OuterGradient:
        started = time.perf_counter()
        batch = self._latest = self._binding.next_outer_batch(self._state)
        self.drawing_seconds += time.perf_counter() - started
        return self._on(batch)

    def latest_examples(self) -> int:
        return self._binding.data.examples("outer", self._latest or ())

    @property
    def was_one_of_many(self) -> bool:
        return self._latest is not None and self.has_whole

    def on_batch(self, index: int) -> OuterGradient:
        return self._on((self._binding.data["outer"].data[index],))

    def shares(self) -> Sequence[float] | None:
        return None if self._binding.problem.tasks else self._binding.data.shares("outer")

    @property
    def has_whole(self) -> bool:
        data = self._binding.data
        finite = data.has_several("outer") and data["outer"].can_start_again
        return finite and not self._binding.problem.tasks

    def on_whole_data(self, insist: bool = False) -> OuterGradient:
        if not (self.has_whole and (insist or self._binding.data.measure("outer"))):
            return self.on_next_batch()
        batches, self.was_whole = Pass(self._binding.data["outer"]), True
        seen: list[dict[str, float]] = []

        def of_batch(sample: BatchLoss) -> Gradients:
            found = self._differentiate(sample)
            seen.append(found.metrics)
            return [found.cotangent, found.cotangent.new_tensor(found.loss), *found.direct]

        whole = WholePassLoss(self._binding.outer, batches, self._state.buffers, Ticker())
        cotangent, loss, *direct = whole.mean(of_batch, "outer gradient")
        assert cotangent is not None
        assert loss is not None
        return OuterGradient(cotangent, direct, loss.item(), _mean(seen, batches.sizes))

    def _on(self, batch: Batch) -> OuterGradient:
        return self._differentiate(BatchLoss(self._binding.outer, [batch], self._state.buffers))

    def _differentiate(self, sample: BatchLoss) -> OuterGradient:
        layout, params, hyper = self._binding.layout, self._state.params, self._state.hyper
        found = self._compiled(sample)
        if found is None or not math.isfinite(found.loss):
            value, cotangent, *direct = _gradients(layout, lambda *a: [sample(*a)], params, hyper)
            require_finite(value, "The outer loss", _REMEDY)
            return OuterGradient(cotangent, direct, value, as_numbers(sample.metrics))
        return found

    def _compiled(self, sample: BatchLoss) -> OuterGradient | None:
        """Only under a promise. Once Python has run the loss, its backward pass is as quick."""
        compiler, layout = self._binding.compiler, self._binding.layout
        if compiler is None or compiler.promises is None:
            return None
        point = layout, self._state.params, self._state.hyper
        traced, routine = compiler.trace(sample, "outer", *point), partial(_gradients, layout)
        if not (traced and (found := compiler.run(traced, "outer", routine, *point))):
            return None
        (loss, cotangent, *rest), count = found, len(self._state.hyper)
        metrics = as_numbers(dict(zip(traced.metrics, rest[count:], strict=True)))
        return OuterGradient(cotangent, rest[:count], loss, metrics)


def _mean(metrics: list[dict[str, float]], sizes: list[int]) -> dict[str, float]:
    """Each over the batches that reported it."""
    pairs = list(zip(metrics, sizes, strict=True))
    return {
        name: sum(m[name] * size for m, size in pairs if name in m)
        / sum(size for m, size in pairs if name in m)
        for name in dict.fromkeys(name for of_batch in metrics for name in of_batch)
    }


def _gradients(layout: Layout, function: Any, params: Tensor, hyper: Tensors) -> list[Any]:
    """The loss, its gradients by params and by hyper, and whatever else the function returns."""
    pieces = layout.leaves(params)
    loss, *others = function(pieces, hyper)
    gradients = grad(loss, [*pieces, *hyper])
    return [loss.item(), layout.join(gradients[: len(pieces)]), *gradients[len(pieces) :], *others]
