"""Plain formulas in place of the fused kernels whose higher derivatives are missing or wrong."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node, disable_saved_tensors_hooks
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from solvers.derivatives.autodiff import graph_nodes
from solvers.torch_private import FUSED_WEIGHT_NORM, saved_sparse

Formulas = Mapping[Callable[..., Any], Callable[..., Any]]

_FUSED = ("WeightNormInterface", "ScaledDotProduct", "CudnnRnn", "MiopenRnn")


def are_plain(nodes: Iterable[Node]) -> bool:
    """Whether the nodes' types alone show that their second derivatives are right."""
    return all(map(_is_plain, set(map(type, nodes))))


@functools.lru_cache(maxsize=1024)
def _is_plain(kind: type) -> bool:
    is_fused = kind.__name__.startswith(_FUSED) or "NormBackwardBackward" in kind.__name__
    return not (is_fused or saved_sparse(kind) or issubclass(kind, BackwardCFunction))


def formulas_for(nodes: Iterable[Node]) -> Formulas | None:
    """Return the formulas that a loss with this graph needs to be differentiated twice, if any."""
    found = None
    for node in nodes:
        name = type(node).__name__
        if "NormBackwardBackward" in name:  # the loss holds a derivative of a normalisation
            return FOR_THIRD_DERIVATIVES
        if name.startswith(_FUSED) or saved_sparse(node):
            found = FOR_SECOND_DERIVATIVES
    return found


class PlainKernels(TorchFunctionMode):
    def __init__(self, formulas: Formulas) -> None:
        super().__init__()
        self._formulas = formulas
        self._checkpointed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self._formulas:
            self._checkpointed = self._checkpointed or _is_checkpointing()
            func = self._formulas[func]
        elif func is torch.autograd.grad:
            self.extend_to_recomputation(args[0])
        return func(*args, **(kwargs or {}))

    def extend_to_recomputation(self, outputs: Iterable[Any], stop: Iterable[Tensor] = ()) -> None:
        """Keep this mode on when activation checkpointing recomputes a part in a backward pass."""
        if not self._checkpointed:
            return

        def enter(*gradients: Any) -> None:
            self.__enter__()

        def leave(*gradients: Any) -> None:  # after an error, the engine restores the modes
            self.__exit__(None, None, None)

        for node in graph_nodes((o for o in outputs if isinstance(o, Tensor)), stop):
            if node.next_functions:  # a leaf's node outlives this graph
                node.register_prehook(enter)
                node.register_hook(leave)


@contextlib.contextmanager
def plain_kernels(formulas: Formulas) -> Iterator[PlainKernels]:
    # The backends' own switches also reach TorchScript functions, which no mode sees.
    with _unfused(), PlainKernels(formulas) as kernels:
        yield kernels


@contextlib.contextmanager
def _unfused() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if torch.cuda.is_initialized():
            stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        yield


def _is_checkpointing() -> bool:
    try:
        with disable_saved_tensors_hooks("in use"):
            return False
    except RuntimeError:
        return True


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """Replace the fused weight norm, whose second derivative is slightly and silently wrong."""
    return v * (g / torch.norm_except_dim(v, 2, dim))


def _embedding(*args: Any, **kwargs: Any) -> Tensor:
    return F.embedding(*args, **{**kwargs, "sparse": False})


def _standardised(
    input: Tensor, over: tuple[int, ...], eps: float, weight: Tensor | None, bias: Tensor | None
) -> Tensor:
    wide = input.to(torch.promote_types(input.dtype, torch.float32))
    centred = wide - wide.mean(over, keepdim=True)
    result = centred * (centred.square().mean(over, keepdim=True) + eps).rsqrt()
    result = result if weight is None else result * weight
    return (result if bias is None else result + bias).to(input.dtype)


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    return _standardised(input, tuple(range(-len(normalized_shape), 0)), eps, weight, bias)


def _by_channel(fused: Callable[..., Tensor], flag: str, over_examples: bool) -> Any:
    """Replace batch or instance norm. torch passes all but the input and statistics by keyword."""

    def normalise(input: Tensor, *running: Tensor | None, **options: Any) -> Tensor:
        if not options[flag]:
            return fused(input, *running, **options)
        with torch.no_grad():  # for the running statistics
            fused(input, *running, **options)
        shape = (-1, *[1] * (input.ndim - 2))
        weight, bias = (p if p is None else p.view(shape) for p in map(options.get, _AFFINE))
        over = (*[0] * over_examples, *range(2, input.ndim))
        return _standardised(input, over, options["eps"], weight, bias)

    return normalise


_AFFINE = ("weight", "bias")
_WITH_BACKENDS: tuple[Callable[..., Any], ...] = (
    F.scaled_dot_product_attention,
    F.multi_head_attention_forward,
    torch.lstm,
    torch.gru,
    torch.rnn_tanh,
    torch.rnn_relu,
)
FOR_SECOND_DERIVATIVES: Formulas = {
    FUSED_WEIGHT_NORM: _weight_norm,
    F.embedding: _embedding,
    **{function: _unfused()(function) for function in _WITH_BACKENDS},
}
FOR_THIRD_DERIVATIVES: Formulas = {
    **FOR_SECOND_DERIVATIVES,
    F.layer_norm: _layer_norm,
    torch.layer_norm: _layer_norm,
    F.batch_norm: _by_channel(F.batch_norm, "training", over_examples=True),
    F.instance_norm: _by_channel(F.instance_norm, "use_input_stats", over_examples=False),
}
"""torch's second derivatives of these normalisations treat the mean and variance as constants."""
