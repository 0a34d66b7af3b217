"""How much a step on each source would lower the target's loss, as a hypergradient."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bilevel.gradient import hypergradient
from bilevel.problem import Problem
from solvers.derivatives.autodiff import graph_leaves
from solvers.errors import NonFiniteError, ProblemError

MeanLoss = Callable[[Any, Any], Tensor]
"""The user's loss, from a model and a batch to a scalar."""

_RADIUS = 0.02
"""The finite difference is this wide so that it stands out from the rounding of autocast."""


class Measurement(NamedTuple):
    slopes: list[float]
    """For each source, the fall in the target's loss that a step on that source would cause."""
    target_loss: float


def measure_slopes(
    model: nn.Module,
    loss: MeanLoss,
    optimizer: torch.optim.Optimizer | None,
    sources: Mapping[str, Any],
    targets: Mapping[str, Any],
    check_graph: bool = False,
) -> Measurement:
    """Differentiate the targets' mean loss by the weights of the sources' losses.

    `sources` and `targets` hold one batch each, by the label that errors use. The losses run on
    copies of the model, which is why it stays as it was. The copies keep its mode: in eval mode,
    BatchNorm would have slopes along directions in which training cannot move it.
    """

    def losses(model: nn.Module, batches: Mapping[str, Any]) -> Iterator[Tensor]:
        return (_checked_loss(loss, model, batch, label) for label, batch in batches.items())

    def inner(model: nn.Module, weights: Tensor) -> Tensor:
        # The solver differentiates this by the weights alone, so no activations need be kept.
        values = [value.detach() for value in losses(model.requires_grad_(False), sources)]
        return (weights * torch.stack(values)).sum()

    def outer(model: nn.Module, weights: Tensor) -> Tensor:
        mean = torch.stack([*losses(model, targets)]).mean()
        if check_graph:
            _require_graph(mean, model)
        return mean

    trained = [tensor for tensor in model.parameters() if tensor.requires_grad]
    dtype = torch.promote_types(trained[0].dtype, torch.float32)
    weights = torch.full((len(sources),), 1 / len(sources), dtype=dtype, device=trained[0].device)
    problem = Problem(
        inner,
        outer,
        model,
        weights,
        inner_steps=0,
        preconditioner=optimizer,
        guards=False,
        sharded=False,
    )
    rounding = max(torch.finfo(tensor.dtype).eps for tensor in trained)
    radius = max(_RADIUS, rounding ** (1 / 3))
    step = hypergradient(problem, {"name": "one_step", "radius": radius})
    return Measurement((-step.grad).tolist(), step.outer_loss)


def _checked_loss(loss: MeanLoss, model: nn.Module, batch: Any, label: str) -> Tensor:
    try:
        value: Any = loss(model, batch)
    except Exception as error:
        error.add_note(f"Mixture was calling loss on a batch of the {label}.")
        raise
    if not (isinstance(value, Tensor) and value.is_floating_point() and value.numel() == 1):
        is_many = isinstance(value, Tensor) and value.numel() != 1
        found = f"shape {tuple(value.shape)}" if is_many else type(value).__name__
        raise ProblemError(
            f"On the {label}, loss returned {found}, not a scalar tensor. Return the batch's mean "
            "loss, with .mean() or a Hugging Face output's .loss, and without .item()."
        )
    if not math.isfinite(number := value.item()):
        raise NonFiniteError(
            f"The loss is not finite ({number}) on a batch of the {label}. Look there for NaN or "
            "infinite values, or for examples with no label."
        )
    return value.reshape(())


def _require_graph(value: Tensor, model: nn.Module) -> None:
    if set(map(id, graph_leaves([value]))).isdisjoint(map(id, model.parameters())):
        raise ProblemError(
            "loss does not depend on the model that it is given. Compute it from its first "
            "argument, not from the original model, and do not detach it. To compile the model, "
            "wrap the module in torch.compile, and do not replace its forward."
        )
