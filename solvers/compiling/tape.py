"""A record of the torch calls that one evaluation of a loss makes.

A loss may capture data, read Python numbers and branch on values, and a trace alone would freeze
all of that. So the loss is run and recorded every time. Captured tensors become inputs, and
whatever else changes also changes the record, which is the key to the compiled program.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from solvers.vectors import Tensors

_PLAIN = {int, float, bool, str, type(None)}


class Tape(TorchFunctionMode):
    """Records inside a `with` block. Each tensor that it meets gets a numbered slot."""

    def __init__(self, arguments: Tensors) -> None:
        super().__init__()
        self.inputs: list[Tensor] = []
        """The arguments, then every other tensor that came from outside."""
        self.calls: list[tuple[Any, ...]] = []
        self.left_autograd = False
        self._values: list[Tensor] = []  # holding them keeps their ids apart
        self._slots: dict[int, int] = {}
        self._input_slots: list[int] = []
        self._versions: list[int] = []
        for tensor in arguments:
            self.slot(tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        known = len(self.inputs)
        kwargs = kwargs or {}
        arguments = tuple(map(self._encode, (*args, *kwargs.values())))
        result = func(*args, **kwargs)
        if (tensors := _tensors_in(result)) or result is None:
            self.left_autograd |= not torch.is_grad_enabled()
            self.calls.append((func, arguments, tuple(kwargs), tuple(map(self._new_slot, tensors))))
        else:  # a question, such as a shape, whose answer shows in later calls
            self._forget_inputs_from(known)
        return result

    @property
    def changed_an_input(self) -> bool:
        return [tensor._version for tensor in self.inputs] != self._versions

    def slot(self, tensor: Tensor) -> int:
        if id(tensor) not in self._slots:
            self._input_slots.append(self._new_slot(tensor))
            self.inputs.append(tensor)
            self._versions.append(tensor._version)
        return self._slots[id(tensor)]

    def key(self) -> Hashable:
        inputs = tuple((t.shape, t.stride(), t.dtype, t.device) for t in self.inputs)
        return tuple(self.calls), tuple(self._input_slots), inputs

    def replay(self, inputs: Tensors, result: int) -> Tensor:
        """Make the same calls on other inputs, and return what lands in the slot `result`."""
        values = dict(zip(self._input_slots, inputs, strict=True))
        for func, encoded, keywords, slots in self.calls:
            arguments = [_decode(argument, values) for argument in encoded]
            cut = len(arguments) - len(keywords)
            outputs = func(*arguments[:cut], **dict(zip(keywords, arguments[cut:], strict=True)))
            values.update(zip(slots, _tensors_in(outputs), strict=True))
        return values[result]

    def _new_slot(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = len(self._values)
        self._values.append(tensor)
        return len(self._values) - 1

    def _forget_inputs_from(self, count: int) -> None:
        while len(self.inputs) > count:
            del self._slots[id(self.inputs.pop())]
            self._values.pop(), self._input_slots.pop(), self._versions.pop()

    def _encode(self, value: Any) -> tuple[Any, Any]:
        """A hashable (type, contents), in which 1, 1.0 and True differ."""
        if type(value) in _PLAIN:
            return type(value), value
        if (slot := self._slots.get(id(value))) is not None or isinstance(value, Tensor):
            return Tensor, self.slot(value) if slot is None else slot
        if isinstance(value, tuple | list):
            return tuple if isinstance(value, tuple) else list, tuple(map(self._encode, value))
        if isinstance(value, slice):
            return slice, self._encode((value.start, value.stop, value.step))
        return type(value), value


def _decode(encoded: tuple[Any, Any], values: dict[int, Tensor]) -> Any:
    kind, contents = encoded
    if kind is Tensor:
        return values[contents]
    if kind is slice:
        return slice(*_decode(contents, values))
    return kind(_decode(item, values) for item in contents) if kind in (tuple, list) else contents


def _tensors_in(result: Any) -> Tensors:
    if isinstance(result, Tensor):
        return [result]
    return (
        [item for item in result if isinstance(item, Tensor)]
        if isinstance(result, tuple | list)
        else []
    )
