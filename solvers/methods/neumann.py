"""The Neumann series."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal

from pydantic import PositiveFloat
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.hessian import LoopBody
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import checked_norm, spectral_radius
from solvers.linear import IterativeSolver, LinearSolution, negative_curvature
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import dot, norm


def _add_terms(
    count: int, product: Callable[[Tensor], Tensor], x: Tensor, term: Tensor, step: float
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Add `count` terms to x. The term that is returned is the next, and not yet in the sum."""
    for _ in range(count):
        x.add_(term, alpha=step)
        image = product(term)
        term.sub_(image, alpha=step)
    return x, term, image, dot(term, term)


# A norm costs as much as the rest of a step and makes a GPU wait, so most terms skip it.
_ONE, _FOUR = (LoopBody(partial(_add_terms, n), vectors=2, numbers=1, products=n) for n in (1, 4))


@register_solver
class Neumann(IterativeSolver):
    """Approximate H⁻¹b by the series step · Σₖ (I − step·H)ᵏ b (Lorraine et al., 2020).

    Tolerates noisy curvature. Prefer `cg` when the inner loss is deterministic and convex.
    """

    loop_bodies: ClassVar[tuple[LoopBody, ...]] = _ONE, _FOUR

    name: Literal["neumann"] = "neumann"
    step: PositiveFloat | None = None
    """The step size, to be kept below 2 / λ_max(H). By default ten more products estimate it."""
    whole_series: bool = False
    """Add every term, even if they grow, as published code often does. A series that grows
    then counts as approximate, not as diverged, though its sum may point anywhere."""

    def iterate(
        self, curvature: Curvature, x: Tensor, residual: Tensor, memory: Memory
    ) -> LinearSolution:
        step, tol = self.step or _estimate_step(curvature), self.tolerance(curvature)
        # With a symmetric H the terms, once growing, grow for ever. Otherwise they may recover.
        allowed_growth = math.inf if self.whole_series else 2.0 if curvature.symmetric else 1e3
        term, size = residual, norm(residual)
        smallest, previous, count = size, math.inf, 0
        while count < self.max_iter and tol < size <= allowed_growth * smallest:
            body = _FOUR if 4 <= count <= self.max_iter - 4 else _ONE
            x, term, image, squared = curvature.advance(body, x, term, step)
            count += body.products
            if count <= 4 or count % 4 == 0 or count == self.max_iter:
                previous, size = size, checked_norm(term, squared)
                smallest = min(smallest, size)
        if size <= allowed_growth * smallest:
            x.add_(term, alpha=step)

        # The last term is the residual of the sum before it, and bounds that of the whole sum.
        if size <= tol:
            return LinearSolution(x, Status.CONVERGED, count)
        if size <= (previous * (1 + 1e-6) if curvature.symmetric else max(previous, 1.0)):
            return LinearSolution(x, Status.MAX_ITER, count, size)
        if self.whole_series:
            message = f"The terms of the Neumann series grew, and all {count} were kept."
            return LinearSolution(x, Status.APPROXIMATE, count, size, message)
        # Undoing the last step tells the sign of the curvature, unless it was absurdly long.
        if step * curvature.gain < 1e3 and dot(term.add(image, alpha=step), image) <= 0:
            message = negative_curvature(f"as the Neumann series diverged over {count} terms")
            return LinearSolution(x, Status.NEGATIVE_CURVATURE, count, size, message)
        message = f"The Neumann series diverged after {count} terms: {_too_long(curvature, step)}"
        return LinearSolution(x, Status.DIVERGED, count, size, message)


def _estimate_step(curvature: Curvature) -> float:
    step = 1 / (spectral_radius(curvature) or 1.0)
    # A contraction converges at step 1, and its complex eigenvalues may not allow more.
    return step if curvature.symmetric else min(step, 1.0)


def _too_long(curvature: Curvature, step: float) -> str:
    if not curvature.symmetric:
        return f'step={step:.3g} is too long. Lower `step`, or use solver="gmres".'
    limit = min(2 / spectral_radius(curvature), step)
    return (
        f"step={step:.3g} is above 2/λ_max = {limit:.2g}. "
        'Leave `step` out to have it estimated, or use solver="cg".'
    )
