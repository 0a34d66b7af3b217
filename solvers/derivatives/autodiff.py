"""Vector-Jacobian products, searches of autograd's graph, and checks of custom functions."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import Node

from solvers.errors import ProblemError, SecondDerivativeError
from solvers.torch_private import TorchError, run_backward
from solvers.vectors import Gradients, Tensors

REENTRANT = "torch.utils.checkpoint hides params. Call it with use_reentrant=False."
FLAGS = (
    "A loss sets requires_grad on its arguments, whose gradients the solver needs. Freeze a layer "
    "before you make the problem. To hold it fixed in some steps, use its weights detached."
)


def vjp(
    outputs: Gradients, inputs: Tensors, cotangents: Gradients, *, create_graph: bool = False
) -> Gradients:
    """Like `torch.autograd.grad`, but keep the graph, and allow constants and unused inputs."""
    pairs = [
        (output, cotangent)
        for output, cotangent in zip(outputs, cotangents, strict=True)
        if output is not None and output.requires_grad and cotangent is not None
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
        return run_backward(outputs, cotangents, inputs, create_graph)
    except RuntimeError as error:
        if TorchError.REENTRANT_CHECKPOINT.matches(error):
            raise ProblemError(REENTRANT) from error
        if not all(tensor.requires_grad for tensor in inputs):
            raise ProblemError(FLAGS) from error
        if not TorchError.NO_SECOND_DERIVATIVE.matches(error):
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


def watch_custom_functions(nodes: Iterable[Node]) -> list[str] | None:
    """Check users' own `autograd.Function`s in the next backward pass. `None` means none is used.

    A backward that leaves autograd raises an error, since torch would treat it as a constant. The
    returned list fills with the names of functions whose backward used detached values, which only
    finite differences can judge.
    """
    suspects: list[str] = []
    custom: list[Any] = [node for node in nodes if isinstance(node, BackwardCFunction)]
    for node in custom:
        if "bilevel" not in node.metadata:  # watching twice would rerun a checkpoint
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
