"""From a graph's values to steps on buffers: which loops to fuse, and how to lay results out."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from solvers.compiling import graph
from solvers.compiling.graph import C_TYPES, Graph, Shape, Value, View, dense_strides, order_of

_LONGEST_FORMULA = 40
_NARROW = 16
"""A last dimension shorter than this fills no vector register."""


@dataclass(eq=False)
class Buffer:
    dtype: torch.dtype
    size: int
    stage: int


class Access(NamedTuple):
    """Where a step reads or writes a buffer, as strides over the step's own indices."""

    buffer: Buffer
    strides: Shape
    offset: int = 0


class Formula(NamedTuple):
    text: str
    working: torch.dtype
    dtype: torch.dtype
    parts: tuple["Formula | Access", ...]


Expression = Formula | Access


class Loop(NamedTuple):
    """A loop over a shape. It takes a sum or a maximum where the target has no stride."""

    shape: Shape
    target: Access
    expression: Expression
    is_max: bool = False


class Multiply(NamedTuple):
    shape: Shape
    """The stack's length if there is one, then rows, depth and columns."""
    target: Access
    left: Access
    right: Access


class TorchStep(NamedTuple):
    call: graph.TorchCall
    operands: dict[View, Access]
    results: dict[int, Access]


Step = Loop | Multiply | TorchStep


def accesses(item: Step | Expression) -> Iterator[Access]:
    if isinstance(item, Access):
        yield item
    elif isinstance(item, TorchStep):
        yield from (*item.operands.values(), *item.results.values())
    else:
        for part in item.parts if isinstance(item, Formula) else item:
            if isinstance(part, Access | Formula):
                yield from accesses(part)


def leading_order(shape: Shape, expression: Expression) -> Shape | None:
    """Return the order in memory of the first operand that is not broadcast."""
    for access in accesses(expression):
        if all(stride or size == 1 for size, stride in zip(shape, access.strides, strict=True)):
            return order_of(access.strides)
    return None


class Lowering:
    def __init__(self, traced: Graph) -> None:
        self.by_stage: list[list[Step]] = [[] for _ in traced.stages]
        self.outputs: list[dict[int, Buffer]] = [{} for _ in traced.stages]
        self.given: dict[Value, Buffer] = {}
        """The buffers of the arguments and the constants."""
        self._expressions: dict[Value, Expression] = {}
        self._stored: dict[Value, Access] = {}
        self._as_in_torch: dict[Value, Buffer] = {}
        wanted = [
            (index, at, view, Buffer(view.value.dtype, math.prod(view.shape), index))
            for index, stage in enumerate(traced.stages)
            for at, view in enumerate(stage.outputs)
            if isinstance(view, View)
        ]
        self._output_buffers = {
            view.value: buffer for stage, _, view, buffer in wanted if _can_hold(view, stage)
        }
        self._reads = _reads(traced.values, [view for _, _, view, _ in wanted])
        for value in traced.values:
            if value in self._reads:
                self._lower(value)
        for stage, at, view, buffer in wanted:
            self.outputs[stage][at] = buffer
            if self._output_buffers.get(view.value) is buffer:
                self._store(view.value)
            elif buffer.size:
                self._copy(view, Access(buffer, dense_strides(view.shape)), stage)

    def _lower(self, value: Value) -> None:
        steps, operands = self.by_stage[value.stage], value.operands
        if isinstance(value, graph.Argument | graph.Constant):
            self.given[value] = Buffer(value.dtype, value.size, value.stage)
            self._stored[value] = Access(self.given[value], value.strides)
        elif isinstance(value, graph.Map):
            parts = tuple(self._read(view, value.stage) for view in operands)
            is_copy = value.formula == "{0}" and operands[0].value.dtype == value.dtype
            formula = Formula(value.formula, value.working, value.dtype, parts)
            self._expressions[value] = parts[0] if is_copy else formula
            is_needed = value in self._output_buffers or not _is_worth_repeating(
                formula, self._reads[value]
            )
            if is_needed and isinstance(self._expressions[value], Formula):
                self._store(value)
        elif isinstance(value, graph.Reduction):
            shape, target = operands[0].shape, self._allocate(value, None)
            kept = iter(s for n, s in zip(value.shape, target.strides, strict=True) if n > 1)
            spread = [0 if d in value.dims or n == 1 else next(kept) for d, n in enumerate(shape)]
            target = target._replace(strides=tuple(spread))
            steps.append(Loop(shape, target, self._read(operands[0], value.stage), value.is_max))
        elif isinstance(value, graph.Product):
            left, right = map(self._in_memory, operands)
            shape = (*operands[0].shape, value.shape[-1])
            steps.append(Multiply(shape, self._allocate(value, _long_last(value)), left, right))
        elif isinstance(value, graph.RegionCopy):
            buffer = self._allocate(value, None).buffer
            for view, region in zip(operands, value.regions, strict=True):
                self._copy(view, Access(buffer, *region), value.stage)
        elif isinstance(value, graph.TorchCall):
            given = {view: self._for_torch(view) for view in operands}
            live = {at: result for at, result in value.results.items() if result in self._reads}
            results = {at: self._allocate(result, None) for at, result in live.items()}
            steps.append(TorchStep(value, given, results))

    def _read(self, view: View, stage: int) -> Expression:
        value = view.value
        if value not in self._stored:
            expression = self._expressions[value]
            is_free = isinstance(expression, Access) or not any(accesses(expression))
            if (is_free or value.stage == stage) and (seen := _seen_through(view, expression)):
                return seen
        return self._in_memory(view)

    def _in_memory(self, view: View) -> Access:
        source = self._stored.get(view.value) or self._expressions[view.value]
        seen = _seen_through(
            view, source if isinstance(source, Access) else self._store(view.value)
        )
        return seen if isinstance(seen, Access) else self._for_torch(view)

    def _for_torch(self, view: View) -> Access:
        """Return an access to a view, with exactly the strides that it had in torch."""
        value = view.value
        if value not in self._as_in_torch:
            own = self._stored.get(value) or self._store(value, order_of(value.strides))
            is_same = graph.is_dense(value.shape, own.strides, order_of(value.strides))
            if not is_same or getattr(value, "is_number", False):
                target = Access(Buffer(value.dtype, value.size, value.stage), value.strides)
                self.by_stage[value.stage].append(Loop(value.shape, target, own))
                own = target
            self._as_in_torch[value] = own.buffer
        return Access(self._as_in_torch[value], view.strides, view.offset)

    def _store(self, value: Value, order: Shape | None = None) -> Access:
        if value not in self._stored:
            expression = self._expressions[value]
            order = order or leading_order(value.shape, expression) or _long_last(value)
            target = self._allocate(value, order)
            self.by_stage[value.stage].append(Loop(value.shape, target, expression))
        return self._stored[value]

    def _copy(self, view: View, target: Access, stage: int) -> None:
        if view.value.dtype not in C_TYPES:
            call = graph.TorchCall(
                torch.bool, (), (), operation=torch.clone, arguments=(view,), keywords=()
            )
            call.results[0] = graph.TorchResult(view.value.dtype, view.shape, target.strides)
            step: Step = TorchStep(call, {view: self._for_torch(view)}, {0: target})
        else:
            step = Loop(view.shape, target, self._read(view, stage))
        self.by_stage[stage].append(step)

    def _allocate(self, value: Value, order: Shape | None) -> Access:
        is_free = order is not None and value not in self._output_buffers
        strides = dense_strides(value.shape, order) if is_free else value.strides
        buffer = self._output_buffers.get(value) or Buffer(value.dtype, value.size, value.stage)
        self._stored[value] = Access(buffer, strides)
        return self._stored[value]


def _can_hold(view: View, stage: int) -> bool:
    """Whether a view's value can be computed directly into the tensor that is returned."""
    value = view.value
    if isinstance(value, graph.Argument | graph.Constant) or value.stage != stage:
        return False
    return math.prod(view.shape) == value.size and graph.is_dense(view.shape, view.strides)


def _reads(values: list[Value], outputs: list[View]) -> dict[Value, float]:
    """Count how often each entry of each value is read. Unused values are left out."""
    entries = Counter[Value](
        {v: 0 for v in values if isinstance(v, graph.TorchCall) and v.is_check}
    )
    for view in outputs:
        entries[view.value] += math.prod(view.shape)
    for value in reversed(values):
        for view in value.operands if value in entries else ():
            needs_memory = isinstance(value, graph.Product | graph.TorchCall)
            entries[view.value] += math.prod(view.shape) * (100 if needs_memory else 1)
    return {value: count / max(value.size, 1) for value, count in entries.items()}


def _is_worth_repeating(formula: Formula, reads: float) -> bool:
    """Whether each reader should compute the formula again, and not fetch it from memory."""
    texts = list(_texts(formula))
    is_light = len(texts) == 1 and "@" not in texts[0] and "/" not in texts[0]
    is_constant = not any(accesses(formula)) and not any("@" in text for text in texts)
    return is_constant or (len(texts) <= _LONGEST_FORMULA and reads <= (3 if is_light else 1))


def _texts(expression: Expression) -> Iterator[str]:
    if isinstance(expression, Formula) and expression.parts:
        yield expression.text
        for part in expression.parts:
            yield from _texts(part)


def _seen_through(view: View, expression: Any) -> Expression | None:
    """Rewrite an expression over a value's shape as one over the shape of a view of that value."""
    if isinstance(expression, Access):
        found = graph.through(view, expression.strides)
        return found and Access(expression.buffer, found[0], expression.offset + found[1])
    parts = tuple(_seen_through(view, part) for part in expression.parts)
    return None if None in parts else expression._replace(parts=parts)


def _long_last(value: Value) -> Shape:
    """Choose a layout with the long dimension last, which vectorises logits of few classes."""
    order = order_of(value.strides)
    if len(order) == 2 and value.shape[order[1]] < _NARROW <= value.shape[order[0]]:
        return order[::-1]
    return order
