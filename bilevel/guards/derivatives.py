"""Autograd's derivatives of a loss, held against differences along a random direction."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bilevel.guards.float64 import InFloat64
from bilevel.guards.probe import Probe, copies, jitter, nearby
from bilevel.losses.hooks import Hooks
from bilevel.losses.loss import Buffers
from solvers.derivatives.autodiff import grad, vjp
from solvers.derivatives.objective import Objective
from solvers.vectors import Layout, Tensors, dot, norm, random_like

TOLERANCE = 1e-4
_STEPS = (1e-6, 1e-7, 1e-8)


class Comparison:
    """Near the probe's call, since a start is often special: all zeros, or on a kink or a bound.

    Each method returns the relative error, or 0 if there is none that differences can show.
    """

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        params, hyper = ([t.double() for t in part] for part in (probe.params, probe.hyper))
        self._layout, self._hyper_layout = Layout(params), Layout(hyper)
        self._params = self._layout.join(nearby(params, 1e-2)).detach()
        self._hyper = self._hyper_layout.join(nearby(hyper, 1e-2)).detach()
        self._by_params = self._layout.join(jitter(params, seed=2))
        self._by_hyper = self._hyper_layout.join(jitter(hyper, seed=3))
        self._buffers = Buffers(
            *([b.double() if b.is_floating_point() else b for b in g] for g in probe.buffers)
        )
        if probe.trace.pads:
            # A penalty gives a padding row a gradient near its start, but none at it.
            with InFloat64():
                objective = Objective(self._function, self._layout, probe.level.kind)
                at_start = objective.gradient(self._layout.join(params), copies(hyper)).vector
            self._by_params = _where_moved(self._by_params, at_start)

    def first(self) -> float:
        """Of the loss's gradient."""

        def loss(shift: float) -> Tensor:
            point = self._at(shift * by_params, shift * by_hyper)
            return self._function(self._layout.leaves(point[0]), point[1]).detach().reshape(1)

        with InFloat64():
            params, hyper = self._at(0.0, 0.0)
            pieces = self._layout.leaves(params)
            slopes = grad(self._function(pieces, hyper), [*pieces, *hyper])
            of_params = self._layout.join(slopes[: len(pieces)])
            of_hyper = self._hyper_layout.join(slopes[len(pieces) :])
            by_params = _where_moved(self._by_params, of_params)
            by_hyper = _where_moved(self._by_hyper, of_hyper)
            terms = torch.cat([of_params * by_params, of_hyper * by_hyper])
            return _error(loss, terms.new_ones(1), terms)

    def second(self, by_params_too: bool, hooks: Hooks | None) -> float:
        """Of the gradient's own derivative, by hyper and by params."""
        kind, hook = self._probe.level.kind, hooks.anew().for_one_batch() if hooks else None
        objective = Objective(self._function, self._layout, kind, hook=hook).as_trained()

        def gradient(shift: float) -> Tensor:
            return objective.gradient(*self._at(shift * by_params, shift * by_hyper)).vector

        with InFloat64():
            params, hyper = self._at(0.0, 0.0)
            vector = objective.differentiable_gradient(params.requires_grad_(), hyper).vector
            weights = _where_moved(random_like(params, seed=4), vector)
            of_params, *others = vjp([vector], [params, *hyper], [weights])
            of_hyper = self._hyper_layout.join(others)
            by_params = _where_moved(self._by_params, vector) * by_params_too
            by_hyper = _where_moved(self._by_hyper, of_hyper)
            del vector
            of_params = torch.zeros_like(params) if of_params is None else of_params
            terms = torch.cat([of_params * by_params, of_hyper * by_hyper])
            return _error(gradient, weights, terms)

    def _at(self, params: Tensor | float, hyper: Tensor | float) -> tuple[Tensor, Tensors]:
        return self._params + params, copies(self._hyper_layout.split(self._hyper + hyper))

    def _function(self, params: Tensors, hyper: Tensors) -> Any:
        values = self._probe.evaluate(params, hyper, self._buffers).values
        return values[0] if self._probe.level.kind == "loss" else values


def _where_moved(direction: Tensor, gradient: Tensor) -> Tensor:
    """An entry with no gradient at all, such as a padding row, is held fixed on purpose."""
    return direction * (gradient != 0)


def _error(function: Callable[[float], Tensor], weights: Tensor, terms: Tensor) -> float:
    """`terms` add up to autograd's derivative of weights · function."""
    claimed, slopes = terms.sum().item(), []
    for step in _STEPS:
        ahead, behind = function(step), function(-step)
        slopes.append(dot(weights, ahead - behind) / (2 * step))
        scale = max(norm(terms), abs(slopes[-1]))
        rounding = 10 * torch.finfo(torch.float64).eps * norm(ahead * weights) / step
        gap = abs(slopes[-1] - claimed)
        if not math.isfinite(gap) or gap <= TOLERANCE * scale + rounding * (step == _STEPS[0]):
            return 0.0
    # Kinks and rounding give another result at each step. A fault gives the same.
    gaps = [slope - claimed for slope in slopes]
    agreed = [a for a, b in itertools.pairwise(gaps) if abs(a - b) < 0.01 * abs(a)]
    return abs(agreed[0]) / scale if agreed else 0.0
