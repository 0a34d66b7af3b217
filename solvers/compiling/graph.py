"""A computation as values that never change, and strided views of them."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]

C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int64: "long long",
    torch.int32: "int",
    torch.bool: "unsigned char",
}
"""Operations on any other dtype are left to torch."""


class UncompilableError(Exception):
    """Why a routine cannot be compiled, worded to follow "compile fell back to eager mode, as"."""


class View(NamedTuple):
    value: "Value"
    shape: Shape
    strides: Shape
    offset: int = 0

    def expand(self, shape: Shape) -> "View":
        own = (0 if n == 1 else s for n, s in zip(self.shape, self.strides, strict=True))
        return self._replace(shape=shape, strides=(*[0] * (len(shape) - len(self.shape)), *own))


@dataclass(eq=False)
class Value:
    """The contents of one storage between two writes, laid out densely as torch had them."""

    dtype: torch.dtype
    shape: Shape
    strides: Shape
    operands: tuple[View, ...] = ()
    stage: int = 0
    """The stage whose arguments the value depends on. Stage 0 runs once for all later stages."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> View:
        return View(self, self.shape, self.strides)


@dataclass(eq=False, kw_only=True)
class Argument(Value):
    is_number: bool = False


@dataclass(eq=False, kw_only=True)
class Constant(Value):
    tensor: Tensor


@dataclass(eq=False, kw_only=True)
class Map(Value):
    """A C expression of the operands' entries, which are first converted to `working`."""

    formula: str
    working: torch.dtype


@dataclass(eq=False, kw_only=True)
class Reduction(Value):
    is_max: bool
    dims: Shape


class Product(Value):
    """The product of two matrices, or of two stacks of matrices."""


@dataclass(eq=False, kw_only=True)
class RegionCopy(Value):
    """A value made by copying each operand in turn to the strides and offset of its region."""

    regions: tuple[tuple[Shape, int], ...]


@dataclass(eq=False, kw_only=True)
class TorchCall(Value):
    """An operation left to torch. Its outputs are separate values, in `results`."""

    operation: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    results: dict[int, Value] = field(default_factory=dict)
    is_check: bool = False
    """Whether the call returns nothing, and is kept only because it may raise an error."""


class TorchResult(Value):
    """One output of a torch call, which is its only operand."""


class Stage(NamedTuple):
    arguments: list[Argument]
    outputs: list[Any]
    """The routine's results, with a view in place of each tensor."""
    numbers: list[int]
    """The positions of the outputs that are floats in eager mode."""


class Graph(NamedTuple):
    values: list[Value]
    """The values in topological order."""
    stages: list[Stage]


def dense_strides(shape: Shape, order: Shape | None = None) -> Shape:
    """Return dense strides, by default row-major. `order` lists dimensions from the outermost."""
    strides, step = [0] * len(shape), 1
    for dim in reversed(range(len(shape)) if order is None else order):
        strides[dim], step = step, step * shape[dim]
    return tuple(strides)


def order_of(strides: Shape) -> Shape:
    return tuple(sorted(range(len(strides)), key=lambda dim: -strides[dim]))


def is_dense(shape: Shape, strides: Shape, order: Shape | None = None) -> bool:
    pairs = zip(shape, strides, dense_strides(shape, order), strict=True)
    return all(size == 1 or own == dense for size, own, dense in pairs)


def merged(shape: Shape, layouts: list[Shape], order: Shape) -> list[tuple[int, Shape]]:
    """Return the fewest nested loops over a shape, each as a size and every layout's stride."""
    loops: list[tuple[int, Shape]] = []
    for dim in order:
        size, steps = shape[dim], tuple(strides[dim] for strides in layouts)
        if size == 1:
            continue
        if loops and loops[-1][1] == tuple(step * size for step in steps):
            size *= loops.pop()[0]
        loops.append((size, steps))
    return loops


def through(view: View, strides: Shape) -> tuple[Shape, int] | None:
    """Return a view's strides and offset if its value were laid out at `strides`, if they exist."""
    value = view.value
    loops = merged(value.shape, [value.strides, strides], order_of(value.strides))
    reached = [view.offset // own % size for size, (own, _) in loops]
    offset = sum(index * other for index, (_, (_, other)) in zip(reached, loops, strict=True))
    found = []
    for length, stride in zip(view.shape, view.strides, strict=True):
        if length == 1 or stride == 0:
            found.append(0)
            continue
        at = next(index for index, (_, (own, _)) in enumerate(loops) if own <= stride)
        size, (own, other) = loops[at]
        reached[at] += stride // own * (length - 1)
        if stride % own or reached[at] >= size:
            return None
        found.append(stride // own * other)
    return tuple(found), offset
