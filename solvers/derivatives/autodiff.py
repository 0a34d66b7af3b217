"""Vector-Jacobian products, and walks over autograd's graph."""

import re
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from solvers.errors import ProblemError, SecondDerivativeError
from solvers.vectors import Gradients, Tensors

REENTRANT = "torch.utils.checkpoint hides params. Call it with use_reentrant=False."
FLAGS = (
    "A loss sets requires_grad on its arguments, whose gradients the solver needs. Freeze a layer "
    "before you make the problem. To hold it fixed in some steps, use its weights detached."
)

_ENGINE: Any = getattr(torch.autograd.Variable, "_execution_engine", None)
_NO_DERIVATIVE = re.compile(
    r"derivative for .* is not implemented|differentiate twice|double backward", re.IGNORECASE
)


def vjp(
    outputs: Tensors, inputs: Tensors, cotangents: Gradients, *, create_graph: bool = False
) -> Gradients:
    """Like `torch.autograd.grad`, but keep the graph and allow constant outputs and unused
    inputs."""
    pairs = [
        (output, cotangent)
        for output, cotangent in zip(outputs, cotangents, strict=True)
        if output.requires_grad and cotangent is not None
    ]
    if not pairs:
        return [None] * len(inputs)
    live, seeds = zip(*pairs, strict=True)
    gradients = backward(live, seeds, tuple(inputs), create_graph)
    return [g.to_dense() if g is not None and g.is_sparse else g for g in gradients]


def backward(
    outputs: tuple[Tensor, ...],
    cotangents: tuple[Tensor, ...],
    inputs: tuple[Tensor, ...],
    create_graph: bool = False,
) -> Gradients:
    """Run a backward pass, and explain the errors of torch's that have a known remedy."""
    try:
        try:
            return _ENGINE.run_backward(
                outputs, cotangents, True, create_graph, inputs, True, False
            )
        except (AttributeError, TypeError):  # it is private, and another torch may have changed it
            return torch.autograd.grad(
                outputs, inputs, cotangents, True, create_graph, allow_unused=True
            )
    except RuntimeError as error:
        if "use_reentrant" in str(error):
            raise ProblemError(REENTRANT) from error
        if not all(tensor.requires_grad for tensor in inputs):
            raise ProblemError(FLAGS) from error
        if not _NO_DERIVATIVE.search(str(error)):
            raise
        cause = str(error).splitlines()[0].rstrip(".")
        raise SecondDerivativeError(f"An operation has no second derivative: {cause}.") from error


def grad(loss: Tensor, inputs: Tensors, *, create_graph: bool = False) -> Gradients:
    return vjp([loss], inputs, [torch.ones_like(loss)], create_graph=create_graph)


def graph_nodes(outputs: Iterable[Tensor], stop: Iterable[Tensor] = ()) -> list[Node]:
    """Return the autograd nodes that produced `outputs`, going no further back than `stop`."""
    seen: set[Node | None] = {None, *(tensor.grad_fn for tensor in stop)}
    pending: list[Any] = [(output.grad_fn, 0) for output in outputs]
    nodes = []
    while pending:
        if (node := pending.pop()[0]) not in seen:
            seen.add(node)
            nodes.append(node)
            pending += node.next_functions
    return nodes


def reached_among(outputs: Tensors, nodes: list[Node], sought: Tensors) -> list[Tensor]:
    """Return those of the `sought` tensors that a gradient of `outputs` reaches through `nodes`."""
    edges = {edge for node in nodes for edge in node.next_functions}
    ids = {id(getattr(node, "variable", None)) for node in nodes} | set(map(id, outputs))
    return [
        tensor
        for tensor in sought
        if id(tensor) in ids or (not tensor.is_leaf and (tensor.grad_fn, tensor.output_nr) in edges)
    ]


def graph_leaves(outputs: Tensors) -> list[Tensor]:
    """Return the leaves that a gradient of `outputs` would reach."""
    reached = [node.variable for node in graph_nodes(outputs) if hasattr(node, "variable")]
    return reached + [output for output in outputs if output.is_leaf and output.requires_grad]
