"""Forward mode: carry directional derivatives of the optimiser's state along with the steps."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.derivatives.autodiff import graph_nodes, vjp, watch_custom_functions
from solvers.errors import ProblemError, SecondDerivativeError
from solvers.vectors import Gradients, Tensors

_SPARSE_CONSTRUCTORS = ("SparseCooTensor", "SparseCompressedTensor")
_ACCELERATED_ADAM = "UpdatesOpBackward"


class NoForwardModeError(ProblemError):
    """A step's Jacobian cannot be transposed by autograd."""


class Tangent(NamedTuple):
    """A direction of change in the state and in hyper. A missing or `None` part does not change."""

    state: dict[str, Tensor | None]
    hyper: Gradients


def along_each_entry(hyper: Tensors) -> list[Tangent]:
    return [
        Tangent({}, [unit.view_as(part) if part is other else None for other in hyper])
        for part in hyper
        for unit in torch.eye(part.numel(), dtype=part.dtype, device=part.device)
    ]


def push_forward(
    before: dict[str, Tensor], after: dict[str, Tensor], hyper: Tensors, tangents: Sequence[Tangent]
) -> list[Tangent]:
    """Map tangents of hyper and of the leaves `before` to tangents of `after`.

    Jᵀu is linear in u, so its derivative by u is J. This needs only reverse mode, so it also serves
    layers, custom functions and sums over ranks that have no forward mode.
    """
    outputs = list(after.values())
    nodes = graph_nodes(outputs)
    watch_custom_functions(nodes)
    names = {node.name() for node in nodes}
    if _ACCELERATED_ADAM in names:
        raise NoForwardModeError(
            "forward cannot follow torchopt's accelerated Adam, whose backward pass is not "
            'differentiable. Leave use_accelerated_op out, or use solver="unrolled".'
        )
    if any(name.startswith(_SPARSE_CONSTRUCTORS) for name in names):
        raise NoForwardModeError(
            "forward cannot follow the values of a sparse tensor, as torch's backward pass to them "
            'is not differentiable. Use solver="unrolled", or a dense tensor.'
        )
    seeds = [torch.ones_like(output, requires_grad=True) for output in outputs]
    try:
        pulled = vjp(outputs, [*before.values(), *hyper], seeds, create_graph=True)
    except SecondDerivativeError as error:
        raise NoForwardModeError(
            f"forward must differentiate each backward pass once more than unrolled does, and "
            f'cannot. {str(error).partition(". ")[0]}. Try solver="unrolled".'
        ) from error

    live = [index for index, part in enumerate(pulled) if part is not None]
    reached = [part for part in pulled if part is not None]

    def push(tangent: Tangent) -> Tangent:
        moves = [*map(tangent.state.get, before), *tangent.hyper]
        pushed = vjp(reached, seeds, [moves[index] for index in live])
        return Tangent(dict(zip(after, pushed, strict=True)), tangent.hyper)

    return [push(tangent) for tangent in tangents]
