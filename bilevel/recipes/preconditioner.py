"""The step size that a live `torch.optim` object now gives each entry of params."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from bilevel.trees.structure import Structure
from solvers.errors import ProblemError
from solvers.vectors import Layout

DAMPING = 0.1
"""The share of a tensor's mean denominator that is added to each of its entries. Without it, the
entries that training has not yet touched, such as rare tokens' embeddings, would outweigh all."""

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")


def preconditioner(
    optimizer: torch.optim.Optimizer, params: Structure, layout: Layout
) -> Callable[[Tensor], Tensor]:
    """Return a function that scales a gradient as the optimiser would, leaving out momentum.

    It reads the optimiser's state in place, and returns a new vector. Tensors that the optimiser
    does not hold get zero, and those with no running second moment get the learning rate alone.
    """
    groups = {id(tensor): group for group in optimizer.param_groups for tensor in group["params"]}
    if groups.keys().isdisjoint(map(id, params.tensors)):
        raise ProblemError(
            "The preconditioner holds no tensor of params. Make that optimiser from the very "
            "tensors or module that you give as params, not from a copy."
        )

    @torch.no_grad()
    def precondition(gradient: Tensor) -> Tensor:
        step = torch.zeros_like(gradient)
        pieces = gradient.split_with_sizes(layout.sizes), step.split_with_sizes(layout.sizes)
        for tensor, given, scaled in zip(params.tensors, *pieces, strict=True):
            if (group := groups.get(id(tensor))) is None or not tensor.numel():
                continue
            rate = 1.0 if group.get("lr") is None else float(group["lr"])
            _fill_denominator(
                scaled.view(-1, tensor.numel()), optimizer.state.get(tensor, {}), group
            )
            torch.div(given, scaled, out=scaled).mul_(rate)
        return step

    return precondition


def _fill_denominator(out: Tensor, state: Mapping[str, Any], group: Mapping[str, Any]) -> None:
    """Write what the optimiser divides a gradient by into `out`, which has a row for each task."""
    key = next((key for key in _SECOND_MOMENTS if key in state), None)
    if key is None or state[key].numel() != out.size(1):
        out.fill_(1)
        return
    out.copy_(state.get("max_exp_avg_sq", state[key]).flatten())
    if "betas" in group and (steps := float(state.get("step", 0))):
        out.div_(1 - float(group["betas"][1]) ** steps)
    eps = group.get("eps")
    mean = out.sqrt_().mean()
    # A tensor that has had no gradient yet, as one of LoRA's two at the start, has no step size.
    out.add_(DAMPING * mean.where(mean > 0, torch.inf) + (eps if isinstance(eps, float) else 1e-8))
