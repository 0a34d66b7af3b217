"""Where torch's second derivatives are missing or silently wrong, and what to do about it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from solvers.errors import ProblemError, SecondDerivativeError
from solvers.vectors import Gradients

_FUSED_KERNELS = ("WeightNormInterface", "ScaledDotProduct", "CudnnRnn", "MiopenRnn")


def uses_fused_kernels(nodes: Iterable[Node]) -> bool:
    return any(
        type(node).__name__.startswith(_FUSED_KERNELS) or getattr(node, "_saved_sparse", False)
        for node in nodes
    )


@contextlib.contextmanager
def plain_kernels() -> Iterator[None]:
    """Steer torch away from those kernels."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if torch.cuda.is_initialized():
            stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        stack.enter_context(_PlainFormulas())
        yield


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """The fused kernel's second derivative is slightly wrong, and raises no error."""
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _embedding(*args: Any, **kwargs: Any) -> Tensor:
    return torch.nn.functional.embedding(*args, **{**kwargs, "sparse": False})


_PLAIN_FORMULAS: dict[Callable[..., Any], Callable[..., Any]] = {
    torch._weight_norm: _weight_norm,
    torch.nn.functional.embedding: _embedding,
}


class _PlainFormulas(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _PLAIN_FORMULAS.get(func, func)(*args, **(kwargs or {}))


def watch_custom_functions(nodes: Iterable[Node]) -> list[str] | None:
    """Guard the next backward pass against users' own `autograd.Function`s, if there are any.

    One whose backward leaves autograd raises, as torch would take it for a constant. The list
    fills with the names of those that ran on detached values, which only a test can judge.
    """
    suspects: list[str] = []
    custom = [node for node in nodes if isinstance(node, BackwardCFunction)]
    for node in custom:
        _watch(node, suspects)
    return suspects if custom else None


def _watch(node: Any, suspects: list[str]) -> None:
    name = node.name().removesuffix("Backward")
    if name == "CheckpointFunction":
        raise ProblemError("torch.utils.checkpoint hides params. Call it with use_reentrant=False.")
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
