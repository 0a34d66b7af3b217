"""Compare autograd's derivatives with finite differences along a random direction, in float64."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bilevel.data.randomness import GLOBAL
from bilevel.guards.replay import ReplayedCall, leaf_copies, nearby, relative_noise
from bilevel.losses.hooks import Hooks
from bilevel.state import Buffers
from bilevel.trees.containers import contents, tensors_in, with_tensors
from solvers.derivatives.autodiff import grad, vjp
from solvers.derivatives.objective import Objective
from solvers.vectors import Layout, Tensors, norm, random_like

SettingsFunction = Callable[[Tensors, int], Any]
"""A function from hyper and the step to optimiser settings: numbers and tensors, in containers."""

_LOSS_STEPS, _LOSS_TOLERANCE = (1e-6, 1e-7, 1e-8), 1e-4
_SETTINGS_STEP, _SETTINGS_TOLERANCE = 1e-4, 0.01
"""These are loose enough for a function that rounds to float32 on the way."""
_WIDER = dict.fromkeys((torch.float32, torch.float16, torch.bfloat16), torch.float64)
_WIDER[torch.complex64] = torch.complex128
_CASTS = {"to", "type", "float", "half", "bfloat16", "cfloat"}


class Slope(NamedTuple):
    """A derivative from finite differences, and how far off it may be."""

    value: float
    uncertainty: float


def finite_difference(
    function: Callable[[float], Tensor | float],
    step: float,
    weights: Tensor | float = 1.0,
    at_zero: float | None = None,
) -> Slope:
    """Return the central difference at zero of the sum of `weights` × `function`.

    The uncertainty is that of rounding in float64. If the sum's value `at_zero` is given, it also
    spans the slopes on the two sides, since at a kink any slope between those is right.
    """
    ahead, behind = (torch.as_tensor(function(x), dtype=torch.float64) for x in (step, -step))
    slope = ((ahead - behind) * weights).sum().item() / (2 * step)
    uncertainty = 10 * torch.finfo(torch.float64).eps * norm((ahead * weights).flatten()) / step
    if at_zero is not None:
        uncertainty += abs(((ahead + behind) * weights).sum().item() - 2 * at_zero) / (2 * step)
    return Slope(slope, uncertainty)


class LossDerivatives:
    """The derivatives of a loss near a saved call.

    They are not taken at the call itself, since a start is often special: all zeros, or on a kink
    or a bound. Each method returns a relative error, which is 0 if differences show none.
    """

    def __init__(self, call: ReplayedCall) -> None:
        self._call = call
        params, hyper = ([t.double() for t in part] for part in (call.params, call.hyper))
        self._layout, self._hyper_layout = Layout(params), Layout(hyper)
        self._params = self._layout.join(nearby(params, 1e-2)).detach()
        self._hyper = self._hyper_layout.join(nearby(hyper, 1e-2)).detach()
        self._params_direction = self._layout.join(relative_noise(params, seed=2))
        self._hyper_direction = self._hyper_layout.join(relative_noise(hyper, seed=3))
        self._buffers = Buffers(*(list(map(_widened, group)) for group in call.buffers))
        if call.trace.pads:
            # Find the padding rows at the call itself: nearby, a penalty gives them a gradient.
            with InFloat64():
                objective = Objective(self._function, self._layout, call.loss.kind)
                at_start = objective.gradient(self._layout.join(params), leaf_copies(hyper)).vector
            self._params_direction = _where_nonzero(self._params_direction, at_start)

    def first_order_error(self) -> float:

        def loss(shift: float) -> Tensor:
            params, hyper = self._shifted(shift * along_params, shift * along_hyper)
            return self._function(self._layout.leaves(params), hyper).detach()

        with InFloat64():
            params, hyper = self._shifted(0.0, 0.0)
            pieces = self._layout.leaves(params)
            gradients = grad(self._function(pieces, hyper), [*pieces, *hyper])
            by_params = self._layout.join(gradients[: len(pieces)])
            by_hyper = self._hyper_layout.join(gradients[len(pieces) :])
            along_params = _where_nonzero(self._params_direction, by_params)
            along_hyper = _where_nonzero(self._hyper_direction, by_hyper)
            terms = torch.cat([by_params * along_params, by_hyper * along_hyper])
            return _relative_error(loss, 1.0, terms)

    def second_order_error(self, by_params_too: bool, hooks: Hooks | None) -> float:
        """Return the error of the gradient's derivative by hyper and, if asked, by params."""
        kind, hook = self._call.loss.kind, hooks.anew().for_one_batch() if hooks else None
        objective = Objective(self._function, self._layout, kind, hook=hook).as_trained()

        def gradient(shift: float) -> Tensor:
            point = self._shifted(shift * along_params, shift * along_hyper)
            return objective.gradient(*point).vector

        with InFloat64():
            params, hyper = self._shifted(0.0, 0.0)
            vector = objective.differentiable_gradient(params.requires_grad_(), hyper).vector
            weights = _where_nonzero(random_like(params, seed=4), vector)
            by_params, *others = vjp([vector], [params, *hyper], [weights])
            by_params = torch.zeros_like(params) if by_params is None else by_params
            by_hyper = self._hyper_layout.join(others)
            along_params = _where_nonzero(self._params_direction, vector) * by_params_too
            along_hyper = _where_nonzero(self._hyper_direction, by_hyper)
            del vector  # frees the second-order graph before the loss is called again
            terms = torch.cat([by_params * along_params, by_hyper * along_hyper])
            return _relative_error(gradient, weights, terms)

    def _shifted(self, params: Tensor | float, hyper: Tensor | float) -> tuple[Tensor, Tensors]:
        return self._params + params, leaf_copies(self._hyper_layout.split(self._hyper + hyper))

    def _function(self, params: Tensors, hyper: Tensors) -> Any:
        values = self._call.evaluate(params, hyper, self._buffers).values
        return values[0] if self._call.loss.kind == "loss" else values


def _where_nonzero(direction: Tensor, gradient: Tensor) -> Tensor:
    """Leave out the entries with no gradient, such as a padding row: they are fixed on purpose."""
    return direction * (gradient != 0)


def _relative_error(
    function: Callable[[float], Tensor], weights: Tensor | float, terms: Tensor
) -> float:
    """Compare the slope of `weights` · `function` with autograd's, which is the sum of `terms`."""
    claimed, gaps = terms.sum().item(), []
    for step in _LOSS_STEPS:
        slope = finite_difference(function, step, weights)
        scale, gap = max(norm(terms), abs(slope.value)), slope.value - claimed
        # At the shorter steps, rounding is so large that it would excuse a real fault.
        allowed = _LOSS_TOLERANCE * scale + (slope.uncertainty if step == _LOSS_STEPS[0] else 0)
        if not math.isfinite(gap) or abs(gap) <= allowed:
            return 0.0
        gaps.append(gap)
    # Kinks and rounding give another gap at each step. A wrong derivative gives the same gap.
    agreed = [a for a, b in itertools.pairwise(gaps) if abs(a - b) < 0.01 * abs(a)]
    return abs(agreed[0]) / scale if agreed else 0.0


def setting_with_wrong_gradient(
    function: SettingsFunction, hyper: Tensors, steps: int
) -> str | None:
    """Return the dotted path of a setting whose gradient by hyper is wrong, or `None`.

    A schedule has phases, so an early step, the middle one and the last one are tried.
    """
    point = leaf_copies([tensor.double() for tensor in hyper])
    direction = relative_noise(point, seed=1)

    @functools.cache
    def sums(step: int, shift: float) -> dict[str, Tensor]:
        GLOBAL.restore(draws)
        shifted = [p + shift * d for p, d in zip(point, direction, strict=True)]
        with InFloat64():
            settings = function(shifted, step)
        return {
            path: torch.as_tensor(leaf, dtype=torch.float64).sum()
            for path, leaf in contents(settings)
            if isinstance(leaf, Tensor | Real)
        }

    def is_wrong(step: int, path: str, value: Tensor) -> bool:
        pairs = zip(grad(value, point), direction, strict=True)
        claimed = sum((part * d).sum().item() for part, d in pairs if part is not None)
        # On another branch a setting may be missing. Its slope is then NaN, which passes.
        slope = finite_difference(
            lambda shift: sums(step, shift).get(path, math.nan), _SETTINGS_STEP, 1.0, value.item()
        )
        slack = _SETTINGS_TOLERANCE * (abs(claimed) + abs(value.item()))
        return abs(claimed - slope.value) > slope.uncertainty + slack

    with GLOBAL.untouched() as draws, warnings.catch_warnings(action="ignore"):
        for step in sorted({min(1, steps - 1), steps // 2, steps - 1}):
            for path, value in sums(step, 0.0).items():
                if is_wrong(step, path, value):
                    return path
    return None


class InFloat64(TorchFunctionMode):
    """Runs the torch calls in its block in float64, whatever dtypes they are given or ask for.

    In float32, no step is both long enough to beat rounding and short enough to miss the kinks of a
    network.
    """

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, Tensor] = {}
        """The float64 copy of each tensor, by id. It is reused so that in-place writes last."""
        self._narrow: list[Tensor] = []  # the tensors are held so that no id is used twice

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = list(map(self._widen, args))
        result = func(*args, **{key: self._widen(value) for key, value in (kwargs or {}).items()})
        if not _is_narrow(result):
            return result
        if getattr(func, "__name__", "") in _CASTS:  # widening the result would keep its rounding
            return args[0].to(result.device, _WIDER[result.dtype])
        return _widened(result)

    def _widen(self, argument: Any) -> Any:
        if isinstance(argument, torch.dtype):
            return _WIDER.get(argument, argument)
        if isinstance(argument, list | tuple):
            wide = {id(tensor): self._widen(tensor) for tensor in tensors_in(argument, objects=0)}
            return with_tensors(argument, wide, objects=0) if wide else argument
        if _is_narrow(argument) and id(argument) not in self._copies:
            self._copies[id(argument)] = _widened(argument)
            self._narrow.append(argument)
        return self._copies.get(id(argument), argument)


def _is_narrow(value: Any) -> bool:
    """Whether this tensor should be converted to float64, which MKL-DNN tensors cannot be."""
    return isinstance(value, Tensor) and value.dtype in _WIDER and not value.is_mkldnn


def _widened(tensor: Tensor) -> Tensor:
    if not _is_narrow(tensor):
        return tensor
    if tensor.is_leaf and tensor.requires_grad:
        return tensor.detach().to(_WIDER[tensor.dtype]).requires_grad_()
    return tensor.to(_WIDER[tensor.dtype])
