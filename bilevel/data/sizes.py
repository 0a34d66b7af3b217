"""Infer how many examples a batch has, which is its weight in a mean over batches or ranks.

One batch does not show which of its axes counts the examples. The evidence is which sizes vary
from batch to batch, and how many items the loader collated.
"""

import math
import warnings
from collections import UserList
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from bilevel.data.reader import Batch
from bilevel.trees.containers import parts, walk
from solvers.errors import BilevelWarning, ProblemError

SIZE_KEY = "num_examples"
"""The key or attribute by which a batch states its own size."""

Axis = tuple[str, int]
"""The path of an array or a list in the batch, and one of its dimensions."""
Column = tuple[int, ...]
"""The size of one axis in each batch."""


class BatchShapes(NamedTuple):
    arrays: dict[str, tuple[int, ...]]
    lists: dict[str, int]
    collated: int | None
    """The number of items that a loader collated into the batch."""
    stated: int | None
    """The batch's own `num_examples`."""

    def size(self, axis: Axis | None) -> int:
        """Return the number of examples, if `axis` is the one that counts them."""
        if self.stated is not None or axis is None:
            return self.stated or self.collated or 1
        return self.arrays[axis[0]][axis[1]] if axis[0] in self.arrays else self.lists[axis[0]]


def shapes_of(batch: Batch, tasks: int | None = None) -> BatchShapes:
    """Measure a batch's shapes. With `tasks`, leave out each array's first dimension, the task."""
    arrays: dict[str, tuple[int, ...]] = {}
    lists: dict[str, int] = {}
    stated: list[int] = []
    for keys, value, held in walk(batch[0], _parts_unless_array) if batch else ():
        path = ".".join(("batch", *map(str, keys)))
        if keys and keys[-1] == SIZE_KEY:
            stated.append(_as_size(value))
        elif not held and (shape := _shape(value)) is not None:
            if shape := shape[bool(tasks) :]:
                arrays[path] = shape
        elif isinstance(value, list | tuple | UserList):
            lists[path] = len(value)
    collated = None if tasks else getattr(batch, "collated", None)
    return BatchShapes(arrays, lists, collated, stated[0] if stated else None)


class BatchSizer:
    """Counts the examples in the batches of one source, and warns once if it has to guess."""

    def __init__(self, name: str) -> None:
        self._name, self._warned = name, False
        self._seen: list[BatchShapes] = []

    def axis(self, batches: Sequence[BatchShapes]) -> Axis | None:
        axis, others = _choose_axis(batches)
        self._warn(axis, others)
        return axis

    def sizes(self, batches: Sequence[BatchShapes]) -> list[int]:
        axis = self.axis(batches)
        return [each.size(axis) for each in batches]

    def size_alone(self, batch: BatchShapes) -> int:
        """Count the examples in one batch of a stream, from that batch alone.

        Earlier batches can only cause a warning, because a resumed run has not seen them.
        """
        axis, _ = _choose_axis([batch])
        if len(self._seen) < 16 and batch not in self._seen:
            self._seen.append(batch)
            alone = tuple(each.size(_choose_axis([each])[0]) for each in self._seen)
            joint = self.axis(self._seen)
            if _ratios(alone) != _ratios(tuple(each.size(joint) for each in self._seen)):
                self._warn(axis, [joint] if joint else [])
        return batch.size(axis)

    def _warn(self, axis: Axis | None, others: list[Axis]) -> None:
        if axis and others and not self._warned:
            taken, other = (f"dimension {dim} of {path}" for path, dim in (axis, others[0]))
            warnings.warn(
                f"The batches of {self._name} differ in shape, and it is ambiguous how many "
                f"examples each has. They were weighted by {taken}, but it could be {other}. "
                f"State the size in each batch, as a key or an attribute named {SIZE_KEY!r}.",
                BilevelWarning,
                stacklevel=2,
            )
            self._warned = True


def _choose_axis(batches: Sequence[BatchShapes]) -> tuple[Axis | None, list[Axis]]:
    """Return the axis that counts the examples and, if that is a guess, the other candidates."""
    tables = _size_tables(batches)
    if not tables or all(each.stated is not None for each in batches):
        return None, []
    axes = {(path, dim): c for path, table in tables.items() for dim, c in enumerate(table[:2])}
    first = next(iter(axes))
    changing = [table for table in tables.values() if any(map(_varies, table))]

    def is_in(axis: Axis, among: Any) -> bool:
        """Return whether each array in `among` has this axis as its first or second."""
        return all(_weights_key(axes[axis]) in map(_weights_key, table[:2]) for table in among)

    collated = tuple(each.collated or 0 for each in batches)
    if max(collated) > 1:
        for path in batches[0].lists:  # a list with one entry for each example
            lengths = tuple(each.lists.get(path) for each in batches)
            if lengths == collated and not any(is_in(a, tables.values()) for a in axes if not a[1]):
                return (path, 0), []
        if not (batches[0].arrays or changing):  # only the loader's count is left
            return None, []
        among = changing or list(tables.values())
        if found := [a for a in axes if axes[a] == collated and is_in(a, among)]:
            return found[0], []
    # An axis counts features if its size is constant and no array starts with that size.
    leading = [table[0] for table in tables.values()]
    possible = [a for a in axes if _varies(axes[a]) or axes[a] in leading]
    everywhere = _distinct([a for a in possible if is_in(a, tables.values())], axes)
    if not changing:
        counted = [a for a in axes if axes[a] == collated and max(collated) > 1]
        return (*everywhere, *counted, first)[0], []
    if len(everywhere) == 1 and all(
        _weights_key(c) == _weights_key(axes[everywhere[0]]) for c in leading
    ):
        return everywhere[0], []
    shared = _distinct([a for a in possible if is_in(a, changing)], axes)
    mostly_full = [a for a in shared if _is_mostly_full(axes[a])]
    if len(shared) == 1 or mostly_full:
        return (mostly_full or shared)[0], []
    first, *others = _distinct([first, *(shared or possible)], axes)
    return first, [a for a in others if _ratios(axes[a]) != _ratios(axes[first])]


def _size_tables(batches: Sequence[BatchShapes]) -> dict[str, list[Column]]:
    """Return a column for each dimension of each array or list that all the batches have."""
    lists = {
        path: [tuple(each.lists[path] for each in batches)]
        for path in batches[0].lists
        if all(path in each.lists for each in batches)
    }
    of_examples = {path: table for path, table in lists.items() if _varies(table[0])}
    inside = tuple(f"{path}." for path in of_examples)
    arrays = {
        path: list(zip(*(each.arrays[path] for each in batches), strict=False))
        for path in batches[0].arrays
        if all(path in each.arrays for each in batches) and not path.startswith(inside)
    }
    innermost = {p: t for p, t in lists.items() if not any(q.startswith(f"{p}.") for q in lists)}
    return (arrays | of_examples) or innermost


def _parts_unless_array(value: Any, objects: int) -> tuple[dict[Any, Any], int]:
    if _shape(value) is not None:
        return {}, objects
    held, objects = parts(value, objects)
    return value._asdict() if hasattr(value, "_asdict") else held, objects


def _shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, Tensor):
        return (value.size(0),) if value.is_nested else tuple(value.shape)
    if isinstance(value, PackedSequence):
        return (int(value.batch_sizes[0]),)
    if isinstance(value, range | set | frozenset):
        return (len(value),)
    if isinstance(value, slice) and isinstance(value.stop, int) and value.stop > 0:
        return (len(range(value.stop)[value]),)
    shape = None if isinstance(value, Mapping) else getattr(value, "shape", None)
    return tuple(shape) if isinstance(shape, tuple) else None


def _as_size(value: Any) -> int:
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(value, Integral) or int(value) < 1:
        raise ProblemError(f"A batch's {SIZE_KEY} must be a whole number from 1 up, not {value!r}.")
    return int(value)


def _varies(column: Column) -> bool:
    return len(set(column)) > 1


def _is_mostly_full(column: Column) -> bool:
    """Return whether most sizes, but not all, equal the largest, as with a short last batch."""
    return len(column) > column.count(max(column)) > len(column) / 2


def _ratios(column: Column) -> Column:
    divisor = math.gcd(*column) or 1
    return tuple(size // divisor for size in column)


def _weights_key(column: Column) -> Column:
    """Return a key that is equal for axes whose sizes vary in proportion, as they weigh alike."""
    return _ratios(column) if _varies(column) else column


def _distinct(candidates: list[Axis], axes: Mapping[Axis, Column]) -> list[Axis]:
    """Keep the first of each group of axes that give the same weights."""
    firsts: dict[Column, Axis] = {}
    for axis in candidates:
        firsts.setdefault(_weights_key(axes[axis]), axis)
    return list(firsts.values())
