"""A recipe as the solvers see it: settings by group and by step, clipping and accumulation."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from solvers.inner.rules import Moments, Rule, Update, Value, is_on, update
from solvers.vectors import Layout, Tensors

if TYPE_CHECKING:
    from solvers.inner.torchopt_adapter import TorchoptAdapter

ByGroup = dict[str, Value | list[Value]]
"""Each setting as one scalar for all groups, or as a list with a scalar for each."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What happens around a first-order rule in each step."""

    layout: Layout
    groups: Sequence[int | None]
    """The parameter group of each tensor. A tensor whose group is `None` is not trained."""
    settings: Callable[[Tensors, int], ByGroup]
    """Maps hyper and the step count to settings. A list of norms clips each group alone."""
    varies: bool = False
    """Whether the settings may change with the step. The moments then count steps in `clock`."""
    is_learned: bool = False
    """Whether the settings may depend on hyper."""
    accumulate: int = 1
    tasks: int = 1
    """The number of tasks that are stacked in each tensor. Each task is clipped alone."""
    torchopt: "TorchoptAdapter | None" = None
    """A torchopt optimiser that turns the gradient into the direction that plain SGD follows."""

    def update(
        self,
        rule: Rule,
        params: Tensor,
        gradient: Tensor,
        moments: Moments,
        used: Tensor | None,
        hyper: Tensors = (),
        lr: Value | None = None,
    ) -> Update:
        """Clip the gradient and take one step. `lr` replaces the rate in the settings."""
        step = clock(moments)
        settings = dict(self.settings(hyper, step))
        if self._trained is not None:
            used = self._trained if used is None else used & self._trained
            gradient = gradient * used
        if "clip_grad_value" in settings:
            largest = self.spread(settings.pop("clip_grad_value"))
            limit = torch.as_tensor(largest, dtype=params.dtype).to(gradient)
            gradient = gradient.clamp(-limit, limit)
        if "clip_grad_norm" in settings:
            gradient = self._clip(gradient, settings.pop("clip_grad_norm"))
        values = {name: self.spread(value) for name, value in settings.items()}
        if lr is not None:
            values["lr"] = lr
        if self.varies:
            moments = moments | {"clock": torch.tensor(step + 1)}
        if self.torchopt is None:
            return update(rule, params, gradient, moments, values, used)
        if is_on(decay := values["weight_decay"]):
            gradient = gradient + decay * params
        direction, state = self.torchopt(params, gradient, moments)
        return Update(params - values["lr"] * direction, moments | state, gradient)

    def spread(self, value: Value | list[Value]) -> Value:
        """Return a scalar if the groups agree, or else a value for each entry of params."""
        if not isinstance(value, list):
            return value
        if not any(isinstance(own, Tensor) for own in value) and len(set(value)) == 1:
            return value[0]
        dtype, device = self.layout.dtype, self.layout.device
        scalars = [torch.as_tensor(own, dtype=dtype, device=device) for own in value]
        return torch.cat([scalars[group].expand(size) for group, size in self._runs])

    @functools.cached_property
    def _runs(self) -> list[tuple[int, int]]:
        """The group and size of each stretch of the vector. Untrained tensors count as group 0."""
        pairs = zip(self.groups, self.layout.sizes, strict=True)
        runs = itertools.groupby(pairs, key=lambda pair: pair[0] or 0)
        return [(group, sum(size for _, size in run)) for group, run in runs]

    @functools.cached_property
    def _trained(self) -> Tensor | None:
        return self.layout.used([None if g is None else torch.empty(0) for g in self.groups])

    def _clip(self, gradient: Tensor, limit: Value | list[Value]) -> Tensor:
        if self.tasks == 1 and not isinstance(limit, list):
            return gradient * _clip_factor(gradient, limit)
        limits = limit if isinstance(limit, list) else [limit]
        sets = [(group or 0) if isinstance(limit, list) else 0 for group in self.groups]
        sizes = self.layout.sizes
        rows = [piece.view(self.tasks, -1) for piece in gradient.split_with_sizes(sizes)]
        pairs = list(zip(sets, rows, strict=True))
        factors = {
            key: _clip_factor(torch.cat([row for own, row in pairs if own == key], 1), limits[key])
            for key in set(sets)
        }
        return torch.cat([(row * factors[key]).flatten() for key, row in pairs])


def clock(moments: Moments) -> int:
    """Return how many steps the optimiser has taken under its plan, in all solves so far."""
    return int(moments["clock"]) if "clock" in moments else 0


def _clip_factor(rows: Tensor, limit: Value) -> Tensor:
    """Return the factor by which `clip_grad_norm_` would scale each row."""
    length = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    if not isinstance(limit, Tensor) and limit == torch.inf:  # its derivative would be 0·∞
        return torch.ones_like(length)
    return (limit / (length + 1e-6)).clamp(max=1.0)
