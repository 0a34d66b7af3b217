"""A loss averaged over a whole pass, and evaluated one batch at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from bilevel.data import sharding
from bilevel.data.randomness import Draws
from bilevel.data.sources import Pass
from bilevel.display import SolveProgress
from bilevel.losses.loss import BatchLoss, Loss
from bilevel.state import Buffers
from solvers.vectors import Gradients, Tensors


class WholePassLoss:
    """A loss on a whole pass. Later passes repeat the buffers and random draws of the first."""

    def __init__(
        self,
        loss: Loss,
        batches: Pass,
        buffers: Buffers,
        progress: SolveProgress,
        keep_buffers: Callable[[Buffers], None] | None = None,
    ) -> None:
        self._loss, self._batches, self._buffers = loss, batches, buffers
        self._progress, self._keep_buffers = progress, keep_buffers
        self._draws = Draws(loss.monitor.generators)
        self._in_one_graph: BatchLoss | None = None
        self.sizes, examples = sharding.batch_sizes(batches.sizer, batches.shapes, loss.sharded)
        self._shares = [size / examples for size in self.sizes]

    def __call__(self, params: Tensors, hyper: Tensors) -> Any:
        """Evaluate the whole pass in one graph, as unrolling needs it."""
        if self._in_one_graph is None:
            batches: list[Any] = [(batch,) for batch in self._batches]
            keep = None if self._draws.were_made else self._keep_buffers
            self._in_one_graph = BatchLoss(self._loss, batches, self._buffers, keep, self._shares)
        with self._draws.repeated():
            return self._in_one_graph(params, hyper)

    def mean(self, term: Callable[[BatchLoss], Gradients], task: str) -> Gradients:
        """Average `term` over the batches, weighted by size. `task` labels the progress line.

        Ranks communicate only at the end of the pass, so their numbers of batches may differ.
        """
        first = not self._draws.were_made
        local, buffers = replace(self._loss, sharded=False), self._buffers
        sums: list[Tensor | None] = []
        with self._draws.repeated():
            steps = self._progress.follow(self._batches, task, len(self._batches))
            for batch, share in zip(steps, self._shares, strict=True):
                batch_loss = BatchLoss(local, [(batch,)], buffers)
                sums = _accumulate(sums, term(batch_loss), share)
                buffers = batch_loss.buffers_after
        if first and self._keep_buffers:
            self._keep_buffers(buffers)
        if self._loss.sharded:
            return [None if part is None else sharding.total(part) for part in sums]
        return sums


def _accumulate(sums: list[Tensor | None], terms: Gradients, weight: float) -> list[Tensor | None]:
    """Add the weighted terms to `sums` in place, as allocation is a large vector's main cost."""
    sums = sums or [None] * len(terms)
    for index, (total, term) in enumerate(zip(sums, terms, strict=True)):
        if term is not None:
            sums[index] = term * weight if total is None else total.add_(term, alpha=weight)
    return sums
