"""Record what one call of a loss does that autograd does not follow."""

import inspect
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from bilevel.trees.containers import tensors_in
from solvers.torch_private import version_of
from solvers.vectors import Tensors

_ROOT = Path(__file__).parents[2]
_LIBRARIES = tuple(
    f"{folder}{os.sep}"
    for folder in (Path(torch.__file__).parent, _ROOT / "bilevel", _ROOT / "solvers")
)
_TO_NUMBERS = {"item", "tolist", "numpy", "__float__", "__array__"}
_UNUSUAL = {"grad", "_make_dual", "_unpack_dual", "gumbel_softmax", "to_sparse"}
_ONLY_FIRST_IS_READ = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
"""These functions take only a shape, a dtype or a device from any argument after the first."""


class Trace(TorchFunctionMode):
    """Records the torch calls in its block. Each finding is a phrase that names the user's line."""

    def __init__(self, params: Tensors) -> None:
        super().__init__()
        self.cuts: list[str] = []
        """The cuts: lines where a value left autograd's graph, and may have become a constant."""
        self.reads: dict[str, object] = {}
        """The cuts that made a Python number which was not seen again, and may only be logged."""
        self.gradient_overrides: list[str] = []
        """The hooks and options that make a gradient differ from the true derivative."""
        self.writes: dict[int, str] = {}
        """Where a tensor of params was written to, by the tensor's index."""
        self.pads = False
        """Whether an embedding has a padding row, which gets no gradient."""
        self.is_unusual = False
        """Whether an operation may hide a cut, or is one for which torch has had a wrong rule."""
        self.computes_from_params = False
        """Whether any floating-point tensor was computed from params."""
        self.size = 0
        """The number of entries in all the tensors that were read or made."""
        self._params, self._versions = params, list(map(version_of, params))
        self._seen: dict[int, Tensor] = {}  # the tensors are held so that no id is used twice
        self._cut_of: dict[int, str] = {}
        """The cut behind each tensor computed from a detached value, by the tensor's id."""
        self._pending_numbers: list[str] = []
        """The cuts that made a Python number since the last differentiable operation."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if getattr(func, "__self__", None) is Tensor.data:
            if name == "__get__":  # a write through detach() raises the version, unlike .data
                func, name = Tensor.detach, "detach"
            else:
                self._note_writes(rebound=args[0])
        inputs = tensors_in((args, kwargs), objects=0)
        result = func(*args, **(kwargs or {}))
        for place, number in list(self.reads.items()):
            if any(argument is number for argument in args):
                del self.reads[place]
        if name == "register_hook":
            self.gradient_overrides.append(f"the hook {_place()}")
        elif func is F.embedding:
            self.pads |= kwargs["padding_idx"] is not None
            if kwargs["scale_grad_by_freq"]:
                self.gradient_overrides.append("an embedding's scale_grad_by_freq")
        self.is_unusual |= name in _UNUSUAL or name.startswith(("sparse_", "fake_quantize"))
        if name.endswith("_") or kwargs:  # an option such as out= or max_norm= may write too
            self._note_writes()
        if not (name.endswith("_like") or name.startswith("new_")):
            sources = inputs[:1] if name in _ONLY_FIRST_IS_READ else inputs
            self._follow(name, sources, args[0] if name == "__setitem__" else result)
        return result

    def release(self) -> None:
        self._seen.clear()
        self.reads = dict.fromkeys(self.reads)

    def _note_writes(self, rebound: Tensor | None = None) -> None:
        """Note the params whose version rose, and `rebound`, whose `.data` is being assigned."""
        for index, tensor in enumerate(self._params):
            if index not in self.writes and (
                tensor is rebound or version_of(tensor) != self._versions[index]
            ):
                self.writes[index] = _place()

    def _follow(self, name: str, inputs: list[Tensor], result: Any) -> None:
        """Follow the values that leave the graph in one operation, or that come back into it."""
        requires_grad = any(tensor.requires_grad for tensor in inputs)
        cuts = [self._cut_of[id(tensor)] for tensor in inputs if id(tensor) in self._cut_of]
        if name in _TO_NUMBERS and (requires_grad or cuts):
            self._pending_numbers += cuts or [f"the {name.strip('_')}() {_place()}"]
            self.reads[self._pending_numbers[-1]] = result
        outputs = [t for t in tensors_in(result, objects=0) if t.is_floating_point()]
        if outputs and not self.computes_from_params:
            self.computes_from_params = any(a is b for a in inputs for b in self._params)
        for tensor in (*inputs, *outputs):
            if id(tensor) not in self._seen:
                self._seen[id(tensor)] = tensor
                self.size += tensor.numel() if tensor.layout == torch.strided else 0
        for output in outputs:
            if output.requires_grad:
                # A Python number cannot be followed, so any later operation may have used it.
                cuts_back = (*cuts, *self._pending_numbers)
                self.cuts += [cut for cut in cuts_back if cut not in self.cuts]
                self._pending_numbers.clear()
            elif cuts or requires_grad:
                self._cut_of[id(output)] = cuts[0] if cuts else f"the detached value {_place()}"


def _place() -> str:
    """Name the innermost line outside torch and this library, and the layer that it called."""
    frame, layer = inspect.currentframe(), ""
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        if not layer and isinstance(owner := frame.f_locals.get("self"), torch.nn.Module):
            layer = f"in {type(owner).__name__.lstrip('_')}, called "
        frame = frame.f_back
    assert frame is not None
    return f"{layer}at {Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
