"""A second derivative for the CPU's fused attention, which torch lacks.

Plain formulas keep several matrices of length × length for each head, and autograd makes a dozen
more. Here the fused kernel runs forward and backward, and the double backward works in chunks.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from solvers.torch_private import saved_attention
from solvers.vectors import Gradients

_KERNEL = "ScaledDotProductFlashAttentionForCpuBackward0"
_ENTRIES = 2**16
"""How many attention weights to work on at once, so that they stay in the processor's cache."""


def completable(nodes: Sequence[Node]) -> list[Node]:
    """Return the fused attention nodes that `complete` can make twice differentiable.

    There are none if the loss already holds a derivative of attention.
    """
    found = [node for node in nodes if type(node).__name__ == _KERNEL and _is_ordinary(node)]
    return [] if found and any("NotImplemented" in node.name() for node in nodes) else found


def complete(node: Node) -> None:
    """Make the gradients that a fused attention node returns differentiable."""
    saved = saved_attention(node)
    assert saved is not None
    inputs = saved.query, saved.key, saved.value
    scale = saved.query.shape[-1] ** -0.5 if saved.scale is None else saved.scale
    options = saved.attn_mask, saved.is_causal, scale

    def attach(gradients: Gradients, seeds: Gradients) -> tuple[Tensor | None, ...] | None:
        if not torch.is_grad_enabled() or seeds[0] is None:
            return None
        pairs = list(zip(gradients, inputs, strict=True))
        values = [torch.zeros_like(like) if g is None else g.detach() for g, like in pairs]
        attached = _AttentionGradients.apply(*inputs, seeds[0], values, options)
        return tuple(g if g is None else new for g, new in zip(gradients, attached, strict=True))

    node.register_hook(attach)


def _is_ordinary(node: Node) -> bool:
    """Whether attention has no checkpoint, dropout, half precision or shared heads."""
    if (saved := saved_attention(node)) is None or saved.dropout_p:
        return False
    query, key, value = saved[:3]
    return query.element_size() >= 4 and query.shape[:2] == key.shape[:2] == value.shape[:2]


class _AttentionGradients(torch.autograd.Function):
    """The kernel's own gradients, as a function of the query, key, value and output's gradient."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        *inputs, values, ctx.options = arguments
        ctx.save_for_backward(*inputs)
        return tuple(values)

    @staticmethod
    def backward(ctx: Any, *moves: Tensor) -> tuple[Tensor | None, ...]:
        query, key, *_ = inputs = ctx.saved_tensors
        mask, is_causal, scale = ctx.options
        shape = (*query.shape[:3], key.shape[2])
        bias = query.new_zeros(()) if mask is None else mask
        if is_causal:
            bias = bias + query.new_full(shape[2:], -torch.inf).triu(1)
        # A query that may see no key gives zeros.
        sees = bias.isfinite().any(-1, keepdim=True) if mask is not None else bias.new_ones(()) > 0
        seeing = sees.expand(*shape[:3], 1)
        tensors = (*inputs, *moves, bias.where(sees, 0).expand(shape), seeing)
        count = max(_ENTRIES // (shape[1] * shape[2] * shape[3]), 1)
        derive = functools.partial(_along, scale, mask is None)
        parts = map(derive, *(tensor.split(count) for tensor in tensors))
        return *map(torch.cat, zip(*parts, strict=True)), None, None


def _along(scale: float, all_see: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Return how attention's three gradients and its output change along dq, dk and dv.

    The Hessian of ⟨seed, output⟩ is symmetric, so these are also the vector-Jacobian products.
    """
    q, k, v, seed, dq, dk, dv, bias, sees = tensors
    q, dq = q * scale, dq * scale
    weights = (q @ k.mT).add_(bias).softmax(-1)
    weights = weights if all_see else weights * sees

    def centred(rows: Tensor) -> Tensor:
        return rows - (weights * rows).sum(-1, keepdim=True)

    d_weights = weights * centred(torch.cat([dq, q], -1) @ torch.cat([k, dk], -1).mT)
    by_weights = centred(seed @ v.mT)
    by_scores = weights * by_weights
    rows = (d_weights * by_weights).addcmul_(weights, seed @ dv.mT)
    d_by_scores = rows.addcmul(weights, rows.sum(-1, keepdim=True), value=-1)
    return (
        (d_by_scores @ k + by_scores @ dk) * scale,
        d_by_scores.mT @ q + by_scores.mT @ dq,
        d_weights.mT @ seed,
        d_weights @ v + weights @ dv,
    )
