"""A low-rank inverse of the curvature."""

from typing import ClassVar, Literal

from pydantic import PositiveInt
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Sketch
from solvers.linear import LinearSolution, LinearSolver, negative_curvature
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import dot, norm


@register_solver
class Nystrom(LinearSolver):
    """Apply (H_rank + damping·I)⁻¹, with H_rank a Nyström approximation (Hataya and Yamada, 2023).

    Exact once `rank` reaches the rank of H. Without damping, one more product finds the best
    multiple of the part of b that lies outside the sketch.
    """

    needs_symmetry: ClassVar[bool] = True

    name: Literal["nystrom"] = "nystrom"
    rank: PositiveInt = 50
    """The sketch's rank. It costs that many Hessian-vector products and stored vectors."""

    def solve(self, curvature: Curvature, rhs: Tensor, memory: Memory) -> LinearSolution:
        sketch = curvature.keep("sketch", lambda: Sketch.of(curvature, self.rank))
        x, outside = sketch.split_solve(rhs, curvature.damping)
        if curvature.damping:
            x += outside / curvature.damping
        elif norm(outside) > self.tolerance(curvature):
            image = curvature(outside)
            if (curvature_along := dot(outside, image)) > 0:
                x += outside * ((dot(outside, rhs) - dot(image, x)) / curvature_along)
        if sketch.indefinite:
            message = negative_curvature("in the Nyström sketch, and left out of it")
            return LinearSolution(x, Status.NEGATIVE_CURVATURE, curvature.products, None, message)
        return LinearSolution(x, iterations=curvature.products)
