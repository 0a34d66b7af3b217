"""Watch one call of a loss for what autograd does not follow."""

import inspect
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from bilevel.trees.containers import tensors_in
from solvers.vectors import Tensors

_ROOT = Path(__file__).parents[2]
_LIBRARIES = tuple(
    f"{folder}{os.sep}"
    for folder in (Path(torch.__file__).parent, _ROOT / "bilevel", _ROOT / "solvers")
)
_TO_NUMBERS = {"item", "tolist", "numpy", "__float__", "__array__"}
_UNUSUAL = {"grad", "_make_dual", "_unpack_dual", "gumbel_softmax", "to_sparse"}
_TAKE_ONLY_THE_FORM = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


class Trace(TorchFunctionMode):
    """Each finding is a phrase that names a line of the user's code."""

    def __init__(self, params: Tensors) -> None:
        super().__init__()
        self.cuts: list[str] = []
        """Where a value left the graph, and may then have come back as a constant."""
        self.reads: dict[str, object] = {}
        """Those of the cuts whose number was not seen to come back: it may only be logged."""
        self.reshapers: list[str] = []
        """Where the gradient is made to differ from the derivative."""
        self.writes: dict[int, str] = {}
        """Where each of params was written to."""
        self.pads = False
        """Whether an embedding has a row that gets no gradient."""
        self.is_unusual = False
        """Whether it does something of which torch has had wrong derivatives, or hides a cut."""
        self.computes_from_params = False
        self.size = 0
        """The values that were read or made."""
        self._params, self._versions = params, [tensor._version for tensor in params]
        self._seen: dict[int, Tensor] = {}  # holding them keeps their ids apart
        self._cut_at: dict[int, str] = {}
        self._numbers: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if getattr(func, "__self__", None) is Tensor.data:
            if name == "__get__":  # unlike .data, this shows later writes in the version
                func, name = Tensor.detach, "detach"
            else:
                self._note_writes(args[0])
        inputs = tensors_in((args, kwargs), objects=0)
        result = func(*args, **(kwargs or {}))
        for place, number in list(self.reads.items()):
            if any(argument is number for argument in args):
                del self.reads[place]
        if name == "register_hook":
            self.reshapers.append(f"the hook {_place()}")
        elif func is F.embedding:
            self.pads |= kwargs["padding_idx"] is not None
            self.reshapers += ["an embedding's scale_grad_by_freq"] * kwargs["scale_grad_by_freq"]
        self.is_unusual |= name in _UNUSUAL or name.startswith(("sparse_", "fake_quantize"))
        if name.endswith("_") or kwargs:
            self._note_writes()
        if not (name.endswith("_like") or name.startswith("new_")):
            sources = inputs[:1] if name in _TAKE_ONLY_THE_FORM else inputs
            self._follow(name, sources, args[0] if name == "__setitem__" else result)
        return result

    def release(self) -> None:
        """Let go of the call's tensors."""
        self._seen.clear()
        self.reads = dict.fromkeys(self.reads)

    def _note_writes(self, rebound: Tensor | None = None) -> None:
        for index, tensor in enumerate(self._params):
            if index not in self.writes and (
                tensor is rebound or tensor._version != self._versions[index]
            ):
                self.writes[index] = _place()

    def _follow(self, name: str, inputs: list[Tensor], result: Any) -> None:
        is_live = any(tensor.requires_grad for tensor in inputs)
        cuts = [self._cut_at[id(tensor)] for tensor in inputs if id(tensor) in self._cut_at]
        if name in _TO_NUMBERS and (is_live or cuts):
            self._numbers += cuts or [f"the {name.strip('_')}() {_place()}"]
            self.reads[self._numbers[-1]] = result
        outputs = [t for t in tensors_in(result, objects=0) if t.is_floating_point()]
        if outputs and not self.computes_from_params:
            self.computes_from_params = any(a is b for a in inputs for b in self._params)
        for tensor in (*inputs, *outputs):
            if id(tensor) not in self._seen:
                self._seen[id(tensor)] = tensor
                self.size += tensor.numel() if tensor.layout == torch.strided else 0
        for output in outputs:
            if output.requires_grad:
                self.cuts += [cut for cut in (*cuts, *self._numbers) if cut not in self.cuts]
                self._numbers.clear()
            elif cuts or is_live:
                self._cut_at[id(output)] = cuts[0] if cuts else f"the detached value {_place()}"


def _place() -> str:
    """The innermost line outside torch and this library, with the layer that it was calling."""
    frame, layer = inspect.currentframe(), ""
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        if not layer and isinstance(owner := frame.f_locals.get("self"), torch.nn.Module):
            layer = f"in {type(owner).__name__.lstrip('_')}, called "
        frame = frame.f_back
    assert frame is not None
    return f"{layer}at {Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
