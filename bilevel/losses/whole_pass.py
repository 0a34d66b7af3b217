"""A level on a whole pass, evaluated one batch at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from bilevel.data import sharding
from bilevel.data.draws import Draws
from bilevel.data.passes import Pass
from bilevel.display import Ticker
from bilevel.losses.loss import BatchLoss, Buffers, Loss
from solvers.vectors import Gradients, Tensors


class WholePassLoss:
    """A loss on a whole pass. Later passes repeat the buffers and random draws of the first."""

    def __init__(
        self,
        level: Loss,
        batches: Pass,
        buffers: Buffers,
        ticker: Ticker,
        keep_buffers: Callable[[Buffers], None] | None = None,
    ) -> None:
        self._level, self._batches, self._buffers = level, batches, buffers
        self._ticker, self._keep_buffers = ticker, keep_buffers
        self._draws = Draws(level.monitor.generators)
        self._in_one_graph: BatchLoss | None = None
        batches.sizes, examples = sharding.weigh(batches.scale, batches.outlines, level.sharded)
        self._shares = [size / examples for size in batches.sizes]

    def __call__(self, params: Tensors, hyper: Tensors) -> Any:
        """The whole pass in one graph, as unrolling needs it."""
        if self._in_one_graph is None:
            batches: list[Any] = [(batch,) for batch in self._batches]
            keep = None if self._draws.were_made else self._keep_buffers
            self._in_one_graph = BatchLoss(self._level, batches, self._buffers, keep, self._shares)
        with self._draws.repeated():
            return self._in_one_graph(params, hyper)

    def mean(self, term: Callable[[BatchLoss], Gradients], task: str) -> Gradients:
        """Ranks meet once, at the end of the pass, so their numbers of batches may differ."""
        first = not self._draws.were_made
        local, buffers = replace(self._level, sharded=False), self._buffers
        sums: list[Tensor | None] = []
        with self._draws.repeated():
            steps = self._ticker.follow(self._batches, task, len(self._batches))
            for batch, share in zip(steps, self._shares, strict=True):
                sample = BatchLoss(local, [(batch,)], buffers)
                sums = _accumulate(sums, term(sample), share)
                buffers = sample.buffers_after
        if first and self._keep_buffers:
            self._keep_buffers(buffers)
        if self._level.sharded:
            return [None if part is None else sharding.total(part) for part in sums]
        return sums


def _accumulate(sums: list[Tensor | None], terms: Gradients, weight: float) -> list[Tensor | None]:
    """In place, since fresh memory is the main cost of a large vector."""
    sums = sums or [None] * len(terms)
    for index, (total, term) in enumerate(zip(sums, terms, strict=True)):
        if term is not None:
            sums[index] = term * weight if total is None else total.add_(term, alpha=weight)
    return sums
