"""A record of the torch calls that one evaluation of a loss makes.

A loss may capture data, read Python numbers and branch on values, and a trace alone would freeze
them all. So the loss runs as it is, and its tape says which program applies, and to which tensors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from solvers.vectors import Tensors

_PLAIN = {int, float, bool, str, type(None)}
_ABOUT_FORM = {
    *("__get__", "__len__", "__hash__", "size", "dim", "ndimension", "numel", "nelement", "stride"),
    *("is_floating_point", "is_complex", "is_contiguous", "element_size", "result_type", "type"),
}
"""Tensor methods whose results do not depend on a tensor's values."""
_REFUSED = {"register_hook", "backward", "as_strided", "__set__"}
_FROM_PYTHON = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
_DRAWS = {torch.rand, torch.randn, torch.randint, torch.randperm, torch.rand_like, torch.randn_like}
_is_autocasting = getattr(torch._C, "_is_any_autocast_enabled", torch.is_autocast_enabled)


class Script(NamedTuple):
    """A tape's calls, with a numbered slot in place of each tensor."""

    calls: tuple[tuple[Any, ...], ...]
    input_slots: tuple[int, ...]
    inputs: tuple[tuple[torch.Size, torch.dtype, bool], ...]
    results: tuple[int | None, ...]

    def replay(self, inputs: Tensors) -> list[Any]:
        values = dict(zip(self.input_slots, inputs, strict=True))
        for func, encoded, keywords, slots, has_graph in self.calls:
            arguments = [_decode(argument, values) for argument in encoded]
            cut = len(arguments) - len(keywords)
            with torch.set_grad_enabled(has_graph):
                found = func(*arguments[:cut], **dict(zip(keywords, arguments[cut:], strict=True)))
            values.update(zip(slots, tensors_in(found), strict=True))
        return [None if slot is None else values[slot] for slot in self.results]


class Tape(TorchFunctionMode):
    """Records the torch calls that are made inside a `with` block."""

    def __init__(self, arguments: Tensors) -> None:
        super().__init__()
        self.inputs: list[Tensor] = []
        """The arguments, then every other tensor that came from outside."""
        self.reads_values = False
        """Whether Python read a tensor's values, so that other values might take another path."""
        self.draws = False
        self.left_autograd = False
        self.obstacle = ""
        self._calls: list[tuple[Any, ...]] = []
        self._values: list[Tensor] = []  # held so that no id is used twice
        self._slots: dict[int, int] = {}
        self._input_slots: list[int] = []
        self._versions: list[int] = []
        for tensor in arguments:
            self._slot(tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _SPECIAL and (made := self._from_outside(func, args, kwargs or {})) is not None:
            return made
        known, given = len(self.inputs), (*args, *kwargs.values()) if kwargs else args
        arguments = tuple(map(self._encode, given))
        result = func(*args, **kwargs) if kwargs else func(*args)
        tensors = (result,) if isinstance(result, Tensor) else tensors_in(result)
        name = getattr(func, "__name__", "")
        if name in _REFUSED or _is_autocasting():
            self.obstacle = f"the loss uses {name if name in _REFUSED else 'autocast'}"
        if tensors or (result is None and name not in ("__get__", "_set_grad_enabled")):
            has_graph, slots = torch.is_grad_enabled(), tuple(map(self._new_slot, tensors))
            self.left_autograd |= not has_graph
            self._calls.append((func, arguments, tuple(kwargs or ()), slots, has_graph))
        else:  # a query, whose answer shows in later calls
            self.reads_values |= name not in _ABOUT_FORM and any(map(torch.is_tensor, given))
            self._forget_inputs_from(known)
        return result

    @property
    def changed_an_input(self) -> bool:
        return list(map(version, self.inputs)) != self._versions

    def script(self, results: Sequence[Tensor | None]) -> Script:
        slots = tuple(None if result is None else self._slot(result) for result in results)
        inputs = tuple((t.shape, t.dtype, t.requires_grad) for t in self.inputs)
        return Script(tuple(self._calls), tuple(self._input_slots), inputs, slots)

    def _from_outside(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Leave noise and tensors made from Python values off the tape, so that they are inputs."""
        if func in _FROM_PYTHON:
            data = kwargs.get("data", kwargs.get("obj", args[-1] if args else None))
            if isinstance(data, Tensor):
                return None
            self.reads_values |= bool(tensors_in(data))
            return func(*args, **kwargs)
        if func in _DRAWS:
            self.draws = True
            return func(*args, **kwargs)
        if not kwargs.get("training") or not kwargs.get("p") or kwargs.get("inplace"):
            return None
        self.draws = True
        mask = func(torch.ones_like(args[0]), **kwargs)
        return self.__torch_function__(torch.mul, (), (args[0], mask))

    def _slot(self, tensor: Tensor) -> int:
        if id(tensor) not in self._slots:
            if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided:
                self.obstacle = "the loss uses a sparse tensor, or a subclass of Tensor"
            elif not tensor.is_cpu:
                self.obstacle = f"it serves only the CPU, and the loss uses {tensor.device}"
            elif torch._C._functorch.is_functorch_wrapped_tensor(tensor):
                self.obstacle = "the loss runs under torch.func, as it does with tasks"
            self._input_slots.append(self._new_slot(tensor))
            self.inputs.append(tensor)
            self._versions.append(version(tensor))
        return self._slots[id(tensor)]

    def _new_slot(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = slot = len(self._values)
        self._values.append(tensor)
        return slot

    def _forget_inputs_from(self, count: int) -> None:
        while len(self.inputs) > count:
            del self._slots[id(self.inputs.pop())]
            self._values.pop(), self._input_slots.pop(), self._versions.pop()

    def _encode(self, value: Any) -> Any:
        """Encode a value as a slot's number, or as (type, contents) so that 1 and 1.0 differ."""
        if (kind := type(value)) in _PLAIN:
            return kind, value
        if (slot := self._slots.get(id(value))) is not None:
            return slot
        if isinstance(value, Tensor):
            return self._slot(value)
        if isinstance(value, tuple | list):
            return tuple if isinstance(value, tuple) else list, tuple(map(self._encode, value))
        if kind is slice:
            return slice, self._encode((value.start, value.stop, value.step))
        return kind, value


_SPECIAL = {*_FROM_PYTHON, *_DRAWS, F.dropout, F.dropout1d, F.dropout2d, F.dropout3d}


def _decode(encoded: Any, values: dict[int, Tensor]) -> Any:
    if isinstance(encoded, int):
        return values[encoded]
    kind, contents = encoded
    if kind is slice:
        return slice(*_decode(contents, values))
    return kind(_decode(item, values) for item in contents) if kind in (tuple, list) else contents


def tensors_in(result: Any) -> Tensors:
    if isinstance(result, tuple | list):
        return [tensor for item in result for tensor in tensors_in(item)]
    return [result] if isinstance(result, Tensor) else []


def version(tensor: Tensor) -> int:
    """Return a counter that rises with each write to the tensor in place."""
    return 0 if tensor.is_inference() else tensor._version
