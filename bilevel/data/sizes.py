"""How many examples a batch has, which is its weight beside other batches and other ranks'.

One batch does not say which of its axes counts the examples. Its siblings do, by what varies
among them, and so does the loader that collated it.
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
from bilevel.trees.containers import OBJECTS, parts
from solvers.errors import BilevelWarning, ProblemError

STATED = "num_examples"
"""The key or attribute by which a batch states its own size."""

Axis = tuple[str, int]
"""A path in the batch, and a dimension of what is there."""
Column = tuple[int, ...]
"""The size of one axis in each batch."""


class Outline(NamedTuple):
    """All that is known of a batch's size."""

    arrays: dict[str, tuple[int, ...]]
    lists: dict[str, int]
    collated: int | None
    stated: int | None

    def size(self, axis: Axis | None) -> int:
        if self.stated is not None or axis is None:
            return self.stated or self.collated or 1
        return self.arrays[axis[0]][axis[1]] if axis[0] in self.arrays else self.lists[axis[0]]


def outline(batch: Batch, tasks: int | None = None) -> Outline:
    arrays: dict[str, tuple[int, ...]] = {}
    lists: dict[str, int] = {}
    stated: list[int] = []

    def enter(value: Any, path: str, objects: int, above: tuple[int, ...]) -> None:
        if (shape := _shape(value)) is not None:
            arrays.update({path: own} if (own := shape[bool(tasks) :]) else {})
            return
        if isinstance(value, list | tuple | UserList):
            lists[path] = len(value)
        held, objects = parts(value, objects)
        for key, part in (value._asdict() if hasattr(value, "_asdict") else held).items():
            if key == STATED:
                stated.append(_as_size(part))
            elif id(part) not in above:
                enter(part, f"{path}.{key}", objects, (*above, id(value)))

    for value in batch:
        enter(value, "batch", OBJECTS, ())
    collated = None if tasks else getattr(batch, "collated", None)
    return Outline(arrays, lists, collated, stated[0] if stated else None)


class Scale:
    """Weighs the batches of one source, and warns once if it has to guess."""

    def __init__(self, name: str) -> None:
        self._name, self._warned = name, False
        self._seen: list[Outline] = []

    def axis(self, outlines: Sequence[Outline]) -> Axis | None:
        axis, rivals = _choose(outlines)
        self._warn(axis, rivals)
        return axis

    def sizes(self, outlines: Sequence[Outline]) -> list[int]:
        axis = self.axis(outlines)
        return [each.size(axis) for each in outlines]

    def size_alone(self, batch: Outline) -> int:
        """Earlier batches only raise the warning, so that a resumed run weighs as it would have."""
        axis, _ = _choose([batch])
        if len(self._seen) < 16 and batch not in self._seen:
            self._seen.append(batch)
            alone = tuple(each.size(_choose([each])[0]) for each in self._seen)
            joint = self.axis(self._seen)
            if _ratios(alone) != _ratios(tuple(each.size(joint) for each in self._seen)):
                self._warn(axis, [joint] if joint else [])
        return batch.size(axis)

    def _warn(self, axis: Axis | None, rivals: list[Axis]) -> None:
        if axis and rivals and not self._warned:
            taken, other = (f"dimension {dim} of {path}" for path, dim in (axis, rivals[0]))
            warnings.warn(
                f"The batches of {self._name} differ in shape, and it is ambiguous how many "
                f"examples each has. They were weighted by {taken}, but it could be {other}. "
                f"State the size in each batch, as a key or an attribute named {STATED!r}.",
                BilevelWarning,
                stacklevel=2,
            )
            self._warned = True


def _choose(outlines: Sequence[Outline]) -> tuple[Axis | None, list[Axis]]:
    """The axis of the examples, and its rivals if it is a guess."""
    tables = _tables(outlines)
    if not tables or all(each.stated is not None for each in outlines):
        return None, []
    axes = {(path, dim): c for path, table in tables.items() for dim, c in enumerate(table[:2])}
    first = next(iter(axes))
    changing = [table for table in tables.values() if any(map(_varies, table))]

    def is_in(axis: Axis, among: Any) -> bool:
        return all(_key(axes[axis]) in map(_key, table[:2]) for table in among)

    collated = tuple(each.collated or 0 for each in outlines)
    if max(collated) > 1:
        for path in outlines[0].lists:  # a list with one entry for each example
            lengths = tuple(each.lists.get(path) for each in outlines)
            if lengths == collated and not any(is_in(a, tables.values()) for a in axes if not a[1]):
                return (path, 0), []
        if not (outlines[0].arrays or changing):  # only the loader knows
            return None, []
        among = changing or list(tables.values())
        if found := [a for a in axes if axes[a] == collated and is_in(a, among)]:
            return found[0], []
    # An axis of constant size that leads nothing is one of features.
    leading = [table[0] for table in tables.values()]
    possible = [a for a in axes if _varies(axes[a]) or axes[a] in leading]
    everywhere = _distinct([a for a in possible if is_in(a, tables.values())], axes)
    if not changing:
        counted = [a for a in axes if axes[a] == collated and max(collated) > 1]
        return (*everywhere, *counted, first)[0], []
    if len(everywhere) == 1 and all(_key(c) == _key(axes[everywhere[0]]) for c in leading):
        return everywhere[0], []
    shared = _distinct([a for a in possible if is_in(a, changing)], axes)
    mostly_full = [a for a in shared if _is_mostly_full(axes[a])]
    if len(shared) == 1 or mostly_full:
        return (mostly_full or shared)[0], []
    first, *rivals = _distinct([first, *(shared or possible)], axes)
    return first, [a for a in rivals if _ratios(axes[a]) != _ratios(axes[first])]


def _tables(outlines: Sequence[Outline]) -> dict[str, list[Column]]:
    """For each array that every batch has, the sizes of its dimensions."""
    lists = {
        path: [tuple(each.lists[path] for each in outlines)]
        for path in outlines[0].lists
        if all(path in each.lists for each in outlines)
    }
    of_examples = {path: table for path, table in lists.items() if _varies(table[0])}
    inside = tuple(f"{path}." for path in of_examples)
    arrays = {
        path: list(zip(*(each.arrays[path] for each in outlines), strict=False))
        for path in outlines[0].arrays
        if all(path in each.arrays for each in outlines) and not path.startswith(inside)
    }
    innermost = {p: t for p, t in lists.items() if not any(q.startswith(f"{p}.") for q in lists)}
    return (arrays | of_examples) or innermost


def _shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, PackedSequence):
        return (int(value.batch_sizes[0]),)
    if isinstance(value, range | set | frozenset):
        return (len(value),)
    if isinstance(value, slice) and isinstance(value.stop, int) and value.stop > 0:
        return (len(range(value.stop)[value]),)
    if isinstance(value, Tensor) and value.is_nested:
        return (value.size(0),)
    shape = None if isinstance(value, Mapping) else getattr(value, "shape", None)
    return tuple(shape) if isinstance(shape, tuple) else None


def _as_size(value: Any) -> int:
    value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(value, Integral) or int(value) < 1:
        raise ProblemError(f"A batch's {STATED} must be a whole number from 1 up, not {value!r}.")
    return int(value)


def _varies(column: Column) -> bool:
    return len(set(column)) > 1


def _is_mostly_full(column: Column) -> bool:
    """As the sizes are when data is cut into batches."""
    return len(column) > column.count(max(column)) > len(column) / 2


def _ratios(column: Column) -> Column:
    divisor = math.gcd(*column) or 1
    return tuple(size // divisor for size in column)


def _key(column: Column) -> Column:
    """Axes that grow in proportion count the same thing."""
    return _ratios(column) if _varies(column) else column


def _distinct(candidates: list[Axis], axes: Mapping[Axis, Column]) -> list[Axis]:
    firsts: dict[Column, Axis] = {}
    for axis in candidates:
        firsts.setdefault(_key(axes[axis]), axis)
    return list(firsts.values())
