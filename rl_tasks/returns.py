"""Discounted returns as one differentiable operation, with no loop over time in autograd."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_tasks.jit import jit
from rl_tasks.spaces import Array


def discounted_returns(rewards: Tensor, discount: Tensor | float, continues: Tensor) -> Tensor:
    """Compute Gₜ = rₜ + discount · Gₜ₊₁ over concatenated episodes.

    `continues` is false on each episode's last step. The result has derivatives of every order in
    `rewards` and `discount`.
    """
    if isinstance(discount, Tensor) and not discount.requires_grad:
        discount = discount.item()
    return _Recurrence.apply(rewards, discount, continues, False)


class _Recurrence(torch.autograd.Function):
    """The linear recurrence of returns. Its adjoint is the same recurrence, forwards in time."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, discount: Tensor | float, continues: Tensor, adjoint: bool
    ) -> Tensor:
        ctx.rate = discount.item() if isinstance(discount, Tensor) else discount
        ctx.adjoint = adjoint
        array = np.ascontiguousarray(values.numpy(force=True))
        sums = torch.from_numpy(_accumulate(array, ctx.rate, continues.numpy(), adjoint))
        ctx.save_for_backward(
            continues, *([sums, discount] if isinstance(discount, Tensor) else [])
        )
        return sums

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        continues, *learned = ctx.saved_tensors
        sums, discount = learned or (None, ctx.rate)
        by_values = _Recurrence.apply(grad, discount, continues, not ctx.adjoint)
        if sums is None:
            return by_values, None, None, None
        earlier, later = (sums, by_values) if ctx.adjoint else (by_values, sums)
        return by_values, (earlier[:-1] * later[1:] * continues[:-1]).sum(), None, None


@jit()
def _accumulate(values: Array, discount: float, continues: Array, adjoint: bool) -> Array:
    sums, carried = np.empty_like(values), 0.0  # carried in float64, whatever the input
    if adjoint:
        for step in range(len(values)):
            sums[step] = carried = values[step] + discount * carried
            if not continues[step]:
                carried = 0.0
    else:
        for step in range(len(values) - 1, -1, -1):
            if not continues[step]:
                carried = 0.0
            sums[step] = carried = values[step] + discount * carried
    return sums
