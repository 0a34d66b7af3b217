"""Uses of torch's private names and of its error messages. Only the compiler has others.

A new release of torch may change any of these, so each has a fallback and a test.
"""

import re
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor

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
