"""What the guards read from torch outside its public API: attributes, node names and error text."""

from typing import Literal

from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node

Complaint = Literal["requires_grad", "freed_graph", "in_place"]

_COMPLAINTS: dict[str, Complaint] = {
    "change requires_grad flags": "requires_grad",
    "backward through the graph a second time": "freed_graph",
    "inplace": "in_place",
}
_MODULE_HOOK_NODE = "BackwardHookFunctionBackward"


def complaint_in(error: RuntimeError) -> Complaint | None:
    """Return which of autograd's complaints an error is. Only its text tells them apart."""
    return next((kind for text, kind in _COMPLAINTS.items() if text in str(error)), None)


def version_of(tensor: Tensor) -> int:
    """Return the counter that each in-place write to a tensor raises."""
    return tensor._version


def has_post_accumulate_hook(tensor: Tensor) -> bool:
    return bool(getattr(tensor, "_post_accumulate_grad_hooks", None))


def has_backward_hook(module: nn.Module) -> bool:
    return bool(module._backward_hooks or module._backward_pre_hooks)


def is_module_hook(node: Node) -> bool:
    """Whether torch put this node in the graph to call a module's backward hooks."""
    return node.name() == _MODULE_HOOK_NODE


def custom_function_name(node: Node) -> str | None:
    """Return the name of the user's `autograd.Function` behind a node, if there is one."""
    if not isinstance(node, BackwardCFunction) or is_module_hook(node):
        return None
    return node.name().removesuffix("Backward")


def is_double_backward(node: Node) -> bool:
    """Whether a node differentiates a derivative, as in a loss with a gradient penalty."""
    return "BackwardBackward" in node.name()
