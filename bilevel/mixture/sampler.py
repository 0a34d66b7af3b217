"""The batches that a mixture trains on, and the small ones on which it measures slopes."""

import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch.utils.data import TensorDataset, default_collate

from bilevel.data.randomness import seeded
from bilevel.mixture.datasets import Rows, rows_of
from bilevel.trees.containers import contents
from bilevel.trees.structure import map_tensors
from solvers.errors import ProblemError

Collate = Callable[[list[Any]], Any]

TRAINING, MEASURING = 0, 1
"""The two purposes of reading, which have different random orders."""


class Sampler:
    """Reads the sources and the targets, which are given by the labels that errors use.

    Every rank deals out the same rows, and takes a different part of them. Measuring has readers
    of its own, so that it takes no rows from training.
    """

    def __init__(
        self,
        sources: Mapping[str, Any],
        targets: Mapping[str, Any],
        collate: Collate | None,
        seed: int,
    ) -> None:
        self._sources, self._targets, self._collate = sources, targets, collate
        self._labels = list(sources)
        in_memory = all(type(data) in (TensorDataset, list) for data in sources.values())
        self._reading_can_draw = collate is not None or not in_memory
        self.reopen(seed, rank=0, ranks=1)

    def reopen(self, seed: int, rank: int, ranks: int) -> None:
        self.seed, self.rank, self.ranks = seed, rank, ranks
        self._trained = _open(self._sources, [seed, TRAINING])
        self._measured = _open({**self._sources, **self._targets}, [seed, MEASURING])

    def training_rows(self, dealt: Mapping[int, range], step: int, whole: bool) -> list[Any]:
        """Read this rank's part of a batch from `Quota`, or the `whole` batch of all ranks."""
        # The ranks take the rows in turns. Who goes first changes, so all see the rare sources.
        ranks, turn, rows = 1 if whole else self.ranks, self.rank + step, []
        for source, positions in dealt.items():
            if own := positions[turn % ranks :: ranks]:
                rows += self._trained[self._labels[source]].read(own)
            turn -= len(positions)
        generator = torch.Generator().manual_seed(self._seed_of(TRAINING, step, whole))
        order = torch.randperm(len(rows), generator=generator, device="cpu")
        return [rows[index] for index in order.tolist()]

    def measuring_batch(self, label: str, start: int, count: int, device: torch.device) -> Any:
        """Return this rank's batch, where each rank takes `count` rows from position `start` on."""
        first = start + self.rank * count
        return self.collated(self._measured[label].read(range(first, first + count)), device)

    def has_bad_values(self, label: str, positions: range) -> bool:
        """Tell whether these training rows of a source hold a NaN or an infinite number."""
        rows = (self._trained[label].read([position]) for position in positions)
        return any(_is_bad(value) for row in rows for _, value in contents(row))

    def size(self, label: str) -> int | None:
        """Return the number of examples in a source or a target, if that is known yet."""
        return self._trained.get(label, self._measured[label]).size

    def seeded(self, purpose: int, step: int, whole: bool = False) -> AbstractContextManager[None]:
        """Give the user's datasets and losses generators that depend only on the step."""
        if purpose == TRAINING and not self._reading_can_draw:
            return nullcontext()  # switching generators costs a small model a tenth of its step
        return seeded(self._seed_of(purpose, step, whole))

    def collated(self, rows: list[Any], device: torch.device) -> Any:
        batch = (self._collate or _stacked)(rows)
        if device.type == "cpu":
            return batch
        return map_tensors(lambda tensor: tensor.to(device), batch)

    def _seed_of(self, purpose: int, step: int, whole: bool) -> int:
        return zlib.crc32(repr((self.seed, purpose, step, 0 if whole else self.rank)).encode())


def _open(datasets: Mapping[str, Any], seed: list[int]) -> dict[str, Rows]:
    numbered = enumerate(datasets.items())
    return {label: rows_of(data, label, [*seed, number]) for number, (label, data) in numbered}


def _is_bad(value: Any) -> bool:
    if isinstance(value, torch.Tensor):
        return not value.isfinite().all()
    is_float = (
        isinstance(value, float | np.floating | np.ndarray) and np.asarray(value).dtype.kind == "f"
    )
    return is_float and not np.isfinite(value).all()


def _stacked(rows: list[Any]) -> Any:
    try:
        return default_collate(rows)
    except (TypeError, RuntimeError, KeyError) as error:
        raise ProblemError(
            f"The examples cannot be stacked into a batch ({error!r}). Give all sources the same "
            "fields and shapes, or give Mixture a collate_fn that pads them."
        ) from error
