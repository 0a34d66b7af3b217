"""Run a loss in float64, whatever dtypes it captures or asks for.

In float32 no step is both long enough to beat rounding and short enough to miss a network's kinks.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NARROW = (torch.float32, torch.float16, torch.bfloat16)
_CASTS = {"to", "type", "float", "half", "bfloat16"}


class InFloat64(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = self._widen(args)
        result = func(*args, **{key: self._widen(value) for key, value in (kwargs or {}).items()})
        if not (isinstance(result, Tensor) and result.dtype in _NARROW):
            return result
        if getattr(func, "__name__", "") in _CASTS:
            return args[0].to(result.device, torch.float64)
        return _double(result)

    def _widen(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._widen, value))
        if isinstance(value, torch.dtype) and value in _NARROW:
            return torch.float64
        if not (isinstance(value, Tensor) and value.dtype in _NARROW):
            return value
        if id(value) not in self._copies:  # one copy, which keeps what is done to it in place
            self._copies[id(value)] = value, _double(value)
        return self._copies[id(value)][1]


def _double(tensor: Tensor) -> Tensor:
    if tensor.is_leaf and tensor.requires_grad:
        return tensor.detach().double().requires_grad_()
    return tensor.double()
