"""Users' own `autograd.Function`s, whose second derivatives may be missing or silently wrong."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node

from solvers.derivatives.autodiff import REENTRANT
from solvers.errors import ProblemError, SecondDerivativeError
from solvers.vectors import Gradients


def watch_custom_functions(nodes: Iterable[Node]) -> list[str] | None:
    """Check users' own `autograd.Function`s in the next backward pass. `None` means none is used.

    A backward that leaves autograd raises an error, since torch would treat it as a constant. The
    returned list fills with the names of functions whose backward used detached values, which only
    finite differences can judge.
    """
    suspects: list[str] = []
    custom: list[Any] = [node for node in nodes if isinstance(node, BackwardCFunction)]
    for node in custom:
        if "bilevel" not in node.metadata:  # a second look would run a checkpoint again
            node.metadata["bilevel"] = True
            _watch(node, suspects)
    return suspects if custom else None


def _watch(node: Any, suspects: list[str]) -> None:
    name = node.name().removesuffix("Backward")
    if name == "CheckpointFunction":
        raise ProblemError(REENTRANT)
    needed = [parent is not None for parent, _ in node.next_functions]
    holds_detached = any(map(_is_detached_value, (*node.saved_tensors, *vars(node).values())))

    def inspect(results: Gradients, cotangents: Gradients) -> None:
        if not any(cotangent is not None and cotangent.requires_grad for cotangent in cotangents):
            return
        for result, is_needed in zip(results, needed, strict=False):
            if result is None or not is_needed:
                continue
            marked_once = result.grad_fn is not None and result.grad_fn.name().endswith("Error")
            if marked_once or (not result.requires_grad and result.any()):
                raise SecondDerivativeError(
                    f"{name} has no second derivative: its backward is not itself differentiable."
                )
        if holds_detached:
            suspects.append(name)

    node.register_hook(inspect)


def _is_detached_value(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.is_floating_point() and not value.requires_grad
    return hasattr(value, "__array__")
