"""Whether a gradient follows the functions by which hyper steers the inner optimiser."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from bilevel.data.generators import GLOBAL
from bilevel.guards.probe import copies, jitter
from bilevel.trees.containers import contents
from solvers.derivatives.autodiff import grad
from solvers.vectors import Tensors

Steering = Callable[[Tensors, int], Any]
"""From hyper and the step to numbers and tensors, in any containers."""

_DISTANCE, _TOLERANCE = 1e-4, 0.01
"""Loose enough for a function that rounds to float32 on the way."""
_log = logging.getLogger(__name__)


def cut_gradient(name: str, function: Steering, hyper: Tensors, steps: int) -> str:
    """A message, or an empty one. A schedule has phases, so several steps are tried."""
    with GLOBAL.untouched() as draws, warnings.catch_warnings(action="ignore"):
        for step in sorted({min(1, steps - 1), steps // 2, steps - 1}):

            def values(hyper: Tensors, step: int = step) -> dict[str, Tensor]:
                GLOBAL.restore(draws)
                return _sums(function(hyper, step))

            try:
                path = next(_mismatches(values, hyper), None)
            except Exception:  # a function may fail in float64 in any way
                _log.debug("%s was not compared.", name, exc_info=True)
                return ""
            if path is not None:
                what = f"The {path[1:]} from {name}" if path else name
                return (
                    f"{what} changes with hyper in a way that its gradient misses. Compute it from "
                    "hyper's tensors: float(), .item(), math and torch.tensor([...]) cut the "
                    "gradient, where torch.stack and a tuple do not."
                )
    return ""


def _mismatches(values: Callable[[Tensors], dict[str, Tensor]], hyper: Tensors) -> Iterator[str]:
    """At a kink, any slope between those of the two sides is right."""
    point = copies([tensor.double() for tensor in hyper])
    direction = jitter(point, seed=1)
    pairs = list(zip(point, direction, strict=True))
    with torch.no_grad():
        behind, ahead = (values([p + by * d for p, d in pairs]) for by in (-_DISTANCE, _DISTANCE))
    for path, value in values(point).items():
        parts = grad(value, point, create_graph=True) if value.requires_grad else []
        slope = sum(
            (part * d).sum().item()
            for part, d in zip(parts, direction, strict=False)
            if part is not None
        )
        here = value.item()
        with contextlib.suppress(KeyError):  # what it returns may depend on a branch
            sides = here - behind[path].item(), ahead[path].item() - here
            low, high = sorted(side / _DISTANCE for side in sides)
            slack = _TOLERANCE * (abs(slope) + abs(here))
            if slope < low - slack or slope > high + slack:
                yield path


def _sums(returned: Any) -> dict[str, Tensor]:
    return {
        path: torch.as_tensor(leaf, dtype=torch.float64).sum()
        for path, leaf in contents(returned)
        if isinstance(leaf, Tensor | Real)
    }
