"""The outer loss and its gradient at the inner solution, on one batch or on all."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.data.reader import Batch
from bilevel.data.sources import Pass
from bilevel.display import SolveProgress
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
        """The time spent drawing batches, which is not counted as the solver's."""
        self.was_whole = False
        """Whether the loss was taken over a whole pass."""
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
        """Whether the loss was taken on one batch of a pass that has several."""
        return self._latest is not None and self.has_whole

    def on_batch(self, index: int) -> OuterGradient:
        return self._on((self._binding.data["outer"].data[index],))

    def shares(self) -> Sequence[float] | None:
        return None if self._binding.problem.tasks else self._binding.data.shares("outer")

    @property
    def has_whole(self) -> bool:
        """Whether a pass over the outer data has several batches to average."""
        data = self._binding.data
        finite = data.has_several("outer") and data["outer"].can_start_again
        return finite and not self._binding.problem.tasks

    def on_whole_data(self, insist: bool = False) -> OuterGradient:
        """Average over a pass, or take the next batch if the data has no pass that ends.

        With `insist`, a loader without a length is trusted to end, and is not counted.
        """
        if not (self.has_whole and (insist or self._binding.data.measure("outer"))):
            return self.on_next_batch()
        batches, self.was_whole = Pass(self._binding.data["outer"]), True
        seen: list[dict[str, float]] = []

        def of_batch(batch_loss: BatchLoss) -> Gradients:
            found = self._differentiate(batch_loss)
            seen.append(found.metrics)
            return [found.cotangent, found.cotangent.new_tensor(found.loss), *found.direct]

        whole = WholePassLoss(self._binding.outer, batches, self._state.buffers, SolveProgress())
        cotangent, loss, *direct = whole.mean(of_batch, "outer gradient")
        assert cotangent is not None
        assert loss is not None
        return OuterGradient(cotangent, direct, loss.item(), _mean_metrics(seen, whole.sizes))

    def _on(self, batch: Batch) -> OuterGradient:
        return self._differentiate(BatchLoss(self._binding.outer, [batch], self._state.buffers))

    def _differentiate(self, batch_loss: BatchLoss) -> OuterGradient:
        layout, params, hyper = self._binding.layout, self._state.params, self._state.hyper
        found = self._compiled(batch_loss)
        if found is not None and math.isfinite(found.loss):
            return found
        value, cotangent, *direct = _gradients(layout, lambda *a: [batch_loss(*a)], params, hyper)
        require_finite(value, "The outer loss", _REMEDY)
        return OuterGradient(cotangent, direct, value, as_numbers(batch_loss.metrics))

    def _compiled(self, batch_loss: BatchLoss) -> OuterGradient | None:
        """Run the compiled outer gradient, under `compile="static"` only.

        In other modes the loss has to run in Python anyway, and then autograd is just as quick.
        """
        compiler, layout = self._binding.compiler, self._binding.layout
        if compiler is None or compiler.static_traces is None:
            return None
        point = layout, self._state.params, self._state.hyper
        traced, routine = compiler.trace(batch_loss, "outer", *point), partial(_gradients, layout)
        if not (traced and (found := compiler.run(traced, "outer", routine, *point))):
            return None
        (loss, cotangent, *rest), count = found, len(self._state.hyper)
        metrics = as_numbers(dict(zip(traced.metrics, rest[count:], strict=True)))
        return OuterGradient(cotangent, rest[:count], loss, metrics)


def _mean_metrics(metrics: list[dict[str, float]], sizes: list[int]) -> dict[str, float]:
    """Average each metric over the batches that reported it, weighted by their sizes."""
    pairs = list(zip(metrics, sizes, strict=True))
    return {
        name: sum(m[name] * size for m, size in pairs if name in m)
        / sum(size for m, size in pairs if name in m)
        for name in dict.fromkeys(name for of_batch in metrics for name in of_batch)
    }


def _gradients(layout: Layout, function: Any, params: Tensor, hyper: Tensors) -> list[Any]:
    """Return the loss, its gradients by params and by hyper, and the function's other outputs."""
    pieces = layout.leaves(params)
    loss, *others = function(pieces, hyper)
    gradients = grad(loss, [*pieces, *hyper])
    return [loss.item(), layout.join(gradients[: len(pieces)]), *gradients[len(pieces) :], *others]
