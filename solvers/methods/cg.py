"""Conjugate gradients."""

import math
from collections.abc import Callable
from typing import ClassVar, Literal

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.hessian import LoopBody
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Sketch, checked_norm
from solvers.linear import IterativeSolver, LinearSolution, negative_curvature
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import dot, random_like


def _iteration(
    product: Callable[[Tensor], Tensor],
    x: Tensor,
    residual: Tensor,
    direction: Tensor,
    preconditioned: Tensor,
    length: float,
    previous: float,
    alignment: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, float, float]:
    """Run one iteration along the direction p, and return its curvature pᵀHp with the rest.

    x first takes the previous iteration's step, whose curvature has now proved positive.
    """
    x.add_(direction, alpha=length)
    torch.add(preconditioned, direction, alpha=alignment / previous, out=direction)
    image = product(direction)
    p_h_p = dot(direction, image)
    # Compiled code cannot branch on pᵀHp. If the step overflows, the caller drops the residual.
    if isinstance(p_h_p, Tensor) or p_h_p * torch.finfo(x.dtype).max > alignment:
        residual.sub_(image, alpha=alignment / p_h_p)
    return x, residual, direction, image, p_h_p, dot(residual, residual)


_ITERATION = LoopBody(_iteration, vectors=4, numbers=3)


@register_solver
class ConjugateGradient(IterativeSolver):
    """Solve H·x = b by conjugate gradients, which takes the fewest products on a convex loss.

    At curvature that is not positive it stops, and returns the last iterate that was better than
    zero. If there is none yet, it returns b divided by the size of H along b.
    """

    needs_symmetry: ClassVar[bool] = True
    loop_bodies: ClassVar[tuple[LoopBody, ...]] = (_ITERATION,)

    name: Literal["cg"] = "cg"
    preconditioner_rank: NonNegativeInt = 0
    """Precondition with a Nyström sketch of this rank, which costs that many products."""
    preconditioner_lifetime: PositiveInt = 20
    """The number of outer steps for which one sketch is reused."""

    def restrict(self, curvature: Curvature, cotangent: Tensor) -> Tensor:
        # An entry with no gradient and no curvature, such as the embedding of a token that only
        # the outer data has, would make the system unsolvable and spoil the other entries too.
        rhs, gradient = super().restrict(curvature, cotangent), curvature.gradient
        if curvature.damping or gradient.all() or not rhs[gradient == 0].any():
            return rhs
        return rhs * (gradient.ne(0) | curvature(random_like(rhs)).ne(0))

    def iterate(
        self, curvature: Curvature, x: Tensor, residual: Tensor, memory: Memory
    ) -> LinearSolution:
        sketch, tol = self._sketch(curvature, memory), self.tolerance(curvature)
        eps = torch.finfo(x.dtype).eps
        goal = max(tol, eps**2) ** 2  # past eps² the residual is rounding alone, and underflows
        squared, count = dot(residual, residual), 0
        direction, alignment, p_squared, largest = torch.zeros_like(x), 1.0, 0.0, 0.0
        last_good, length = None, 0.0  # the last iterate whose residual was no worse than zero's
        while count < self.max_iter and squared > goal:
            preconditioned = residual
            if sketch:
                preconditioned = sketch.precondition(residual, curvature.damping)
            previous, alignment = alignment, dot(residual, preconditioned) if sketch else squared
            p_squared = alignment + (alignment / previous) ** 2 * p_squared
            x, residual, direction, image, p_h_p, after = curvature.advance(
                _ITERATION, x, residual, direction, preconditioned, length, previous, alignment
            )
            count += 1
            size = p_h_p / p_squared if count > 1 else checked_norm(image) / p_squared**0.5
            largest = max(largest, size)
            if not p_h_p / p_squared > 4 * eps * largest:
                checked_norm(image)
                x = x if squared <= 1 or last_good is None or not last_good.any() else last_good
                x = x if x.any() else direction / (largest or 1.0)
                message = negative_curvature(f"at CG iteration {count}")
                return LinearSolution(x, Status.NEGATIVE_CURVATURE, count, message=message)
            if after > 1 >= squared:
                last_good = x.clone()
            squared, length = after, alignment / p_h_p

        x.add_(direction, alpha=length)
        status = Status.MAX_ITER if squared > goal else Status.CONVERGED
        return LinearSolution(x, status, count, math.sqrt(squared))

    def _sketch(self, curvature: Curvature, memory: Memory) -> Sketch | None:
        if not self.preconditioner_rank:
            return None
        age = int(memory.get("age", 0))
        if age % self.preconditioner_lifetime == 0:
            sketch = curvature.keep(
                "sketch", lambda: Sketch.of(curvature, self.preconditioner_rank)
            )
            memory["eigenvectors"], memory["eigenvalues"] = sketch.eigenvectors, sketch.eigenvalues
        memory["age"] = torch.tensor(age + 1)
        return Sketch(memory["eigenvectors"], memory["eigenvalues"])
