"""Uses of torch's private names and of its error messages.

Only the compiler and `Replicator` have others. Check them all against each new release of torch.
"""

import copy
import re
import sys
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader

from solvers.vectors import Gradients

_ENGINE: Any = getattr(torch.autograd.Variable, "_execution_engine", None)

FUSED_WEIGHT_NORM: Any = getattr(torch, "_weight_norm", None)
"""The function that both of torch's weight normalisations call, or `None` if it is gone."""


class TorchError(Enum):
    """Errors that torch raises as a plain `RuntimeError`, and a pattern for the text of each."""

    REENTRANT_CHECKPOINT = "use_reentrant"
    NO_SECOND_DERIVATIVE = (
        "derivative for .* is not implemented|differentiate twice|double backward"
    )
    REQUIRES_GRAD_CHANGED = "change requires_grad flags"
    GRAPH_ALREADY_FREED = "backward through the graph a second time"
    MODIFIED_IN_PLACE = "inplace"

    def matches(self, error: BaseException) -> bool:
        return re.search(self.value, str(error), re.IGNORECASE) is not None


def run_backward(
    outputs: tuple[Tensor, ...],
    cotangents: tuple[Tensor, ...],
    inputs: tuple[Tensor, ...],
    create_graph: bool,
) -> Gradients:
    """Call autograd's engine directly. `grad`'s checks take a quarter of a small pass."""
    try:
        return _ENGINE.run_backward(outputs, cotangents, True, create_graph, inputs, True, False)
    except (AttributeError, TypeError):
        return torch.autograd.grad(
            outputs, inputs, cotangents, True, create_graph, allow_unused=True
        )


def may_be_view(tensor: Tensor) -> bool:
    """Whether a tensor may share another's memory. If torch does not say, assume that it does."""
    return getattr(tensor, "_base", tensor) is not None


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """Whether hooks run around the optimiser's step. If torch does not say, assume none."""
    return any(vars(optimizer).get(f"_optimizer_step_{when}_hooks") for when in ("pre", "post"))


def saved_sparse(node: object) -> bool:
    """Whether an embedding's node gives sparse gradients, or a class of nodes may do so."""
    return bool(getattr(node, "_saved_sparse", False))


class SavedAttention(NamedTuple):
    """The arguments that the autograd node of fused attention has saved."""

    query: Tensor
    key: Tensor
    value: Tensor
    attn_mask: Tensor | None
    is_causal: bool
    scale: float | None
    dropout_p: float


def saved_attention(node: Any) -> SavedAttention | None:
    """Return what the node saved, or `None` if that is hidden or would rerun a checkpoint."""
    try:
        if node._raw_saved_query.unpack_hook is not None:
            return None
        return SavedAttention(*(getattr(node, f"_saved_{name}") for name in SavedAttention._fields))
    except AttributeError:
        return None


def loader_attributes(loader: DataLoader[Any]) -> dict[str, Any]:
    """Return a loader's attributes, without the iterator that owns its persistent workers."""
    return {name: value for name, value in vars(loader).items() if name != "_iterator"}


def copy_loader(loader: DataLoader[Any], persistent_workers: bool) -> DataLoader[Any]:
    """Return a shallow copy of a loader that starts workers of its own."""
    new = copy.copy(loader)
    vars(new).update(_iterator=None, persistent_workers=persistent_workers)
    return new


def gradient_hooks(tensor: Tensor) -> list[Callable[[Tensor], Tensor | None]]:
    """Return the hooks that `register_hook` put on a tensor."""
    return list((getattr(tensor, "_backward_hooks", None) or {}).values())


def declares_parameters(module: nn.Module) -> bool:
    """Return whether a module itself registered a parameter, even one that is `None`."""
    return bool(module._parameters)


def map_pytree_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply `function` to the tensors in containers and in classes registered as pytrees."""
    return tree_map_only(Tensor, function, tree)


def version_of(tensor: Tensor) -> int:
    """Return the counter that each in-place write to a tensor raises."""
    return tensor._version


def has_post_accumulate_hook(tensor: Tensor) -> bool:
    return bool(getattr(tensor, "_post_accumulate_grad_hooks", None))


def has_backward_hook(module: nn.Module) -> bool:
    return bool(module._backward_hooks or module._backward_pre_hooks)


def is_module_hook(node: Node) -> bool:
    """Whether torch put this node in the graph to call a module's backward hooks."""
    return node.name() == "BackwardHookFunctionBackward"


def custom_function_name(node: Node) -> str | None:
    """Return the name of the user's `autograd.Function` behind a node, if there is one."""
    if not isinstance(node, BackwardCFunction) or is_module_hook(node):
        return None
    return node.name().removesuffix("Backward")


def is_double_backward(node: Node) -> bool:
    """Whether a node differentiates a derivative, as in a loss with a gradient penalty."""
    return "BackwardBackward" in node.name()


def is_inside_func_transform() -> bool:
    return getattr(torch._C, "_are_functorch_transforms_active", bool)()


def is_dynamo_loaded() -> bool:
    """Whether `torch.compile` may be in use. Asking torch itself would import it, slowly."""
    return "torch._dynamo" in sys.modules
