"""A linear layer of few outputs on many rows of features, in one pass over their memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_tasks.features import Array
from rl_tasks.jit import jit

Map = Callable[[Array], Array]

LARGE = 500_000
"""Entries of the features. Past the cache, BLAS spends most of its time on packing them."""


def readout(weight: Tensor, bias: Tensor, features: Tensor) -> Tensor:
    """weight · featuresᵀ + bias, with a column for each step."""
    is_data = features.dtype == torch.float32 and features.is_cpu and not features.requires_grad
    if is_data and features.numel() >= LARGE:
        data = np.ascontiguousarray(features.numpy())
        maps = partial(_over_features, data), partial(_over_steps, data)
        return _Linear.apply(weight, *maps) + bias[:, None]
    return torch.addmm(bias[:, None], weight, features.T)


class _Linear(torch.autograd.Function):
    """A constant linear map, given with its adjoint, so that it has derivatives of every order."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.reverse = adjoint, apply
        return torch.from_numpy(apply(np.ascontiguousarray(rows.numpy(force=True))))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(grad, *ctx.reverse), None, None


@jit(fastmath={"reassoc", "contract"})
def _over_features(features: Array, rows: Array) -> Array:
    out = np.empty((len(rows), len(features)), np.float32)
    for step in range(len(features)):
        for row in range(len(rows)):
            total = np.float32(0)
            for index in range(features.shape[1]):
                total += rows[row, index] * features[step, index]
            out[row, step] = total
    return out


@jit(fastmath={"contract"})
def _over_steps(features: Array, rows: Array) -> Array:
    out = np.zeros((len(rows), features.shape[1]), np.float32)
    for step in range(len(features)):
        for row in range(len(rows)):
            weight = rows[row, step]
            for index in range(features.shape[1]):
                out[row, index] += weight * features[step, index]
    return out
