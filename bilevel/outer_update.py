"""From a hypergradient to the next hyper: clip, step, project."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from bilevel.door.state import State
from bilevel.trees.structure import Structure
from solvers.errors import ConfigError
from solvers.inner.optimizers import Adam, FirstOrder, Moments, OptimizerSpec, resolve_optimizer
from solvers.settings import nearest
from solvers.vectors import Gradients, Layout, norm, require_finite


class OuterUpdate:
    def __init__(
        self,
        hyper: Structure,
        optimizer: OptimizerSpec | None,
        group_lr: Mapping[str, float],
        clip_grad_norm: float | None,
        project: Callable[[Any], Any] | None,
    ) -> None:
        settings = Adam(lr=0.05) if optimizer is None else resolve_optimizer(optimizer)
        if not isinstance(settings, FirstOrder):
            raise ConfigError("The outer optimizer must be sgd, adam, adamw or rmsprop.")
        if clip_grad_norm is not None and not (_is_size(clip_grad_norm) and clip_grad_norm > 0):
            raise ConfigError(f"clip_grad_norm must be above 0, not {clip_grad_norm!r}.")
        self.layout = Layout(hyper.tensors)
        self._hyper, self._optimizer = hyper, settings
        self._clip_grad_norm, self._project = clip_grad_norm, project
        self._lr = self._rates(group_lr) if group_lr else settings.lr

    @torch.no_grad()
    def apply(self, state: State, gradients: Gradients, moments: Moments) -> tuple[Moments, float]:
        """Replace `state.hyper`. Return the optimiser's new state and the gradient's norm."""
        layout, optimizer = self.layout, self._optimizer
        hyper, gradient = layout.join(state.hyper), layout.join(gradients)
        length = require_finite(norm(gradient), "The gradient to apply", "Check transform_grad.")
        if self._clip_grad_norm is not None and length > self._clip_grad_norm:
            gradient = gradient * (self._clip_grad_norm / length)
        if optimizer.l2:
            gradient = gradient.add(hyper, alpha=optimizer.l2)
        hyper, moments = optimizer.step(hyper, gradient, moments, self._lr, layout.used(gradients))

        pieces = layout.split(hyper)
        if self._project is not None:
            given = self._hyper.build(pieces, [buffer.clone() for buffer in state.buffers.hyper])
            projected = self._project(given)
            projected = given if projected is None else projected
            found = self._hyper.gather_tensors(projected, "project", pieces)
            pieces = layout.split(layout.join(found).clone())
        size = math.fsum(norm(tensor) for tensor in (*pieces, *moments.values()))
        remedy = "Lower the outer learning rate, set clip_grad_norm, or check project."
        require_finite(size, "The updated hyper", remedy)
        state.hyper = [piece.detach().requires_grad_() for piece in pieces]
        return moments, length

    def _rates(self, group_lr: Mapping[str, float]) -> Tensor:
        """One rate for each entry of hyper. The longest matching name decides."""
        groups = [_groups_of(name) for name in self._hyper.names]
        known = {group for own in groups for group in own}
        rates = {str(group): rate for group, rate in group_lr.items()}
        for group, rate in rates.items():
            if group not in known:
                raise ConfigError(f"group_lr: hyper has no part {group!r}. {nearest(group, known)}")
            if not _is_size(rate):
                raise ConfigError(f"group_lr.{group}: must be 0 or more, not {rate!r}.")
        chosen = [next((rates[g] for g in own if g in rates), self._optimizer.lr) for own in groups]
        sizes = zip(self.layout.sizes, chosen, strict=True)
        entries = [torch.full((size,), rate, dtype=self.layout.dtype) for size, rate in sizes]
        return torch.cat(entries).to(self.layout.device)


def _groups_of(name: str) -> list[str]:
    """`a.b.c`, `a.b`, `a`."""
    parts = name.split(".")
    return [".".join(parts[:end]) for end in range(len(parts), 0, -1)]


def _is_size(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
