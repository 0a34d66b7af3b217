"""Conjugate gradients."""

import math
from collections.abc import Callable
from typing import ClassVar, Literal

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.hessian import Move
from solvers.curvature.products import Curvature
from solvers.curvature.sketch import Sketch
from solvers.curvature.spectrum import checked_norm
from solvers.linear import IterativeSolver, LinearSolution, negative_curvature
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import dot, random_like


def _iteration(
    product: Callable[[Tensor], Tensor],
    x: Tensor,
    residual: Tensor,
    direction: Tensor,
    steepest: Tensor,
    length: float,
    previous: float,
    alignment: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, float, float]:
    """Run one iteration. x takes the previous step, whose curvature has now proved positive."""
    x.add_(direction, alpha=length)
    torch.add(steepest, direction, alpha=alignment / previous, out=direction)
    image = product(direction)
    bend = dot(direction, image)
    # In compiled code this is a tensor, and may overflow. The caller then discards the residual.
    if isinstance(bend, Tensor) or bend * torch.finfo(x.dtype).max > alignment:
        residual.sub_(image, alpha=alignment / bend)
    return x, residual, direction, image, bend, dot(residual, residual)


_ITERATION = Move(_iteration, vectors=4, numbers=3)


@register_solver
class ConjugateGradient(IterativeSolver):
    """Solve H·x = b by conjugate gradients, which takes the fewest products on a convex loss.

    At curvature that is not positive it stops, and returns the last iterate that was better than
    zero. If there is none yet, it returns b divided by the size of H along b.
    """

    needs_symmetry: ClassVar[bool] = True
    moves: ClassVar[tuple[Move, ...]] = (_ITERATION,)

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
        direction, alignment, span, stiffest = torch.zeros_like(x), 1.0, 0.0, 0.0
        last_sound, length = None, 0.0  # the last iterate whose residual was no worse than zero's
        while count < self.max_iter and squared > goal:
            steepest = sketch.precondition(residual, curvature.damping) if sketch else residual
            previous, alignment = alignment, dot(residual, steepest) if sketch else squared
            span = alignment + (alignment / previous) ** 2 * span  # the direction's squared length
            x, residual, direction, image, bend, after = curvature.advance(
                _ITERATION, x, residual, direction, steepest, length, previous, alignment
            )
            count += 1
            stiffest = max(stiffest, bend / span if count > 1 else checked_norm(image) / span**0.5)
            if not bend / span > 4 * eps * stiffest:
                checked_norm(image)
                x = x if squared <= 1 or last_sound is None or not last_sound.any() else last_sound
                x = x if x.any() else direction / (stiffest or 1.0)
                message = negative_curvature(f"at CG iteration {count}")
                return LinearSolution(x, Status.NEGATIVE_CURVATURE, count, message=message)
            if after > 1 >= squared:
                last_sound = x.clone()
            squared, length = after, alignment / bend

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
