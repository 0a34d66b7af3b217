"""A dataset as an endless sequence of rows, any of which can be found again by its position."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from bilevel.data.randomness import RandomStream
from bilevel.data.sources import known_length
from solvers.errors import ProblemError

_INDICES_AT_ONCE, _ROWS_AT_ONCE = 1024, 8
"""Shuffling and switching generators each have a fixed cost, which a block of rows shares."""


class IndexedRows:
    """A map-style dataset, epoch after epoch, each in a new random order."""

    def __init__(self, dataset: Any, label: str, seed: Sequence[int]) -> None:
        self._dataset, self._seed = dataset, seed
        self.size = len(dataset)
        self._block, self._indices = range(0), list[int]()
        if not self.size:
            raise _empty(label)

    def read(self, positions: Sequence[int]) -> list[Any]:
        indices = [self._index(position) for position in positions]
        if read_many := getattr(self._dataset, "__getitems__", None):
            return list(read_many(indices))
        return [self._dataset[index] for index in indices]

    def _index(self, position: int) -> int:
        if position not in self._block:
            epoch, place = divmod(position, self.size)
            places = np.arange(place, min(place + _INDICES_AT_ONCE, self.size))
            self._block = range(position, position + len(places))
            self._indices = permuted(places, self.size, [*self._seed, epoch]).tolist()
        return self._indices[position - self._block.start]


class StreamedRows:
    """An iterable dataset, in its own order. It starts again when it ends."""

    def __init__(self, dataset: Iterable[Any], label: str, seed: Sequence[int]) -> None:
        self._dataset, self._label = dataset, label
        self._seed = int(np.random.default_rng(seed).integers(2**63))
        self.size = known_length(dataset) or None
        """The rows in a pass. If the dataset has no length, it is `None` until a pass has ended."""
        self._rows, self._position = self._endless(), 0

    def read(self, positions: Sequence[int]) -> list[Any]:
        """Return the rows at ascending positions. Going back reads from the start again."""
        if positions[0] < self._position:
            self._rows, self._position = self._endless(), 0
        found = []
        try:
            for position in positions:
                found.append(next(itertools.islice(self._rows, position - self._position, None)))
                self._position = position + 1
        except BaseException:  # a generator that has raised is finished
            self._rows, self._position = self._endless(), 0
            raise
        return found

    def _endless(self) -> Iterator[Any]:
        # With generators of its own, a stream that shuffles gives the same rows when read again.
        random = RandomStream(self._seed)
        while True:
            with random.active():
                rows, count = iter(self._dataset), 0
            while True:
                with random.active():
                    block = list(itertools.islice(rows, _ROWS_AT_ONCE))
                if not block:
                    break
                count += len(block)
                yield from block
            if not count:
                raise _empty(self._label)
            self.size = count


Rows = IndexedRows | StreamedRows


def rows_of(dataset: Any, label: str, seed: Sequence[int]) -> Rows:
    """Return the reader that suits a dataset, or an error that calls the dataset `label`."""
    if isinstance(dataset, DataLoader):
        raise ProblemError(
            f"The {label} is a DataLoader, but a mixture makes its own batches. Give the loader's "
            ".dataset, and its collate_fn to Mixture."
        )
    if isinstance(dataset, Iterator) and not isinstance(dataset, IterableDataset):
        raise ProblemError(
            f"The {label} is an iterator, which can be read only once. Give a list, or an "
            "IterableDataset whose __iter__ makes a new iterator."
        )
    is_indexed = hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
    if isinstance(dataset, str | bytes | Mapping) or not (
        is_indexed or isinstance(dataset, Iterable)
    ):
        raise ProblemError(
            f"The {label} is of type {type(dataset).__name__}. Give a dataset of examples: one "
            "with __len__ and __getitem__, or an iterable one. From a DatasetDict, choose a split."
        )
    if is_indexed and not isinstance(dataset, IterableDataset):
        return IndexedRows(dataset, label, seed)
    return StreamedRows(dataset, label, seed)


def permuted(places: np.ndarray, size: int, seed: Sequence[int]) -> np.ndarray:
    """Return some entries of a random permutation of range(size), without storing the others.

    Each round is a bijection on numbers of so many bits. A result past `size` is mixed again until
    it falls inside, which is known as cycle walking.
    """
    bits = max(size - 1, 1).bit_length()
    mask, shift = np.uint64(2**bits - 1), np.uint64((bits + 1) // 2)
    keys = np.random.default_rng(seed).integers(2**63, size=(4, 2), dtype=np.uint64)
    values, outside = places.astype(np.uint64), np.arange(len(places))
    while len(outside):
        mixed = values[outside]
        for factor, offset in keys:
            mixed = (mixed * (factor | np.uint64(1)) + offset) & mask
            mixed ^= mixed >> shift
        values[outside] = mixed
        outside = outside[mixed >= size]
    return values


def _empty(label: str) -> ProblemError:
    return ProblemError(f"The {label} is empty. Leave it out, or check its path and its filters.")
