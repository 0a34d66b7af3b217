"""L-BFGS that reaches full precision at any scale of the loss.

`torch.optim.LBFGS` has absolute thresholds and stalls once the loss stops resolving progress,
which leaves only half the digits of the solution. An implicit gradient inherits that error.
"""

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from solvers.vectors import dot, norm, require_finite

Evaluate = Callable[[Tensor], tuple[float, Tensor]]
"""A function from a point to the loss and its gradient."""

_PATIENCE = 25
_LINE_SEARCH_TRIALS = 40


def minimize(
    evaluate: Evaluate,
    point: Tensor,
    *,
    max_iter: int,
    history_size: int = 10,
    step_tol: float = 0.0,
    gradient_tol: float = 0.0,
    first_step: float | None = None,
    max_distance: float | None = None,
) -> tuple[Tensor, int]:
    """Return the minimiser and the number of iterations. `step_tol` is relative to the point."""
    loss, gradient = evaluate(point)
    remedy = "Check the data, and the starting values of params and hyper."
    require_finite(loss, "The inner loss at the start", remedy)
    slope = require_finite(norm(gradient), "The inner gradient at the start", remedy)
    start, start_size = point, norm(point)
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=history_size)
    inverse_scale = (first_step or 0.1 * start_size or 1.0) / (slope or 1.0)
    best_loss, best_slope, stalled = loss, slope, 0

    for iteration in range(max_iter):
        if slope <= gradient_tol or stalled > _PATIENCE:
            return point, iteration
        if max_distance is not None and norm(point - start) > max_distance:
            return point, iteration
        direction = _descent_direction(gradient, history, inverse_scale)
        if history and norm(direction) <= step_tol * max(start_size, norm(point)):
            return point, iteration
        found = _line_search(evaluate, point, loss, gradient, direction)
        if found is None:
            return point, iteration

        step, change = found[0] - point, found[2] - gradient
        if (curvature := dot(step, change)) > 0:
            history.append((step, change, curvature))
            inverse_scale = curvature / norm(change) ** 2
        point, loss, gradient = found
        slope = norm(gradient)
        stalled = 0 if loss < best_loss or slope < best_slope else stalled + 1
        best_loss, best_slope = min(loss, best_loss), min(slope, best_slope)
    return point, max_iter


def _descent_direction(
    gradient: Tensor, history: deque[tuple[Tensor, Tensor, float]], inverse_scale: float
) -> Tensor:
    """Apply the inverse Hessian estimate by the two-loop recursion (Nocedal, 1980)."""
    direction, weights = -gradient, []
    for step, change, curvature in reversed(history):
        weights.append(dot(step, direction) / curvature)
        direction.add_(change, alpha=-weights[-1])
    direction *= inverse_scale
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction.add_(step, alpha=weight - dot(change, direction) / curvature)
    return direction


def _line_search(
    evaluate: Evaluate, point: Tensor, loss: float, gradient: Tensor, direction: Tensor
) -> tuple[Tensor, float, Tensor] | None:
    """Find a Wolfe step. Where rounding hides the decrease, go by the slope (Hager and Zhang)."""
    slope = dot(gradient, direction)
    if not slope < 0:
        return None
    rounding = math.sqrt(torch.finfo(point.dtype).eps) * abs(loss)
    short, long, length, acceptable = 0.0, math.inf, 1.0, None
    for _ in range(_LINE_SEARCH_TRIALS):
        trial = point.add(direction, alpha=length)
        trial_loss, trial_gradient = evaluate(trial)
        trial_slope = dot(trial_gradient, direction)
        decreased = trial_loss <= loss + 1e-4 * length * slope or (
            trial_loss <= loss + rounding and trial_slope <= -0.8 * slope
        )
        if not (decreased and math.isfinite(trial_loss + trial_slope)):
            long = length
        elif trial_slope < 0.9 * slope:
            short, acceptable = length, (trial, trial_loss, trial_gradient)
        else:
            return trial, trial_loss, trial_gradient
        length = 4 * length if long == math.inf else short + (long - short) / 3
    return acceptable
