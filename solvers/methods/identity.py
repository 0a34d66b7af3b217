"""The identity in place of the inverse Hessian, so that no linear solve is needed."""

from typing import Literal

from pydantic import PositiveFloat
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.products import Curvature
from solvers.linear import LinearSolution, LinearSolver
from solvers.registry import register_solver
from solvers.report import Status


@register_solver
class Identity(LinearSolver):
    """Take H⁻¹ to be scale·I, as in T1–T2 (Luketina et al., 2016).

    This is the cheapest solver. It gives a rough direction, and no meaningful length.
    """

    name: Literal["identity"] = "identity"
    scale: PositiveFloat = 1.0
    """The multiple of the identity that replaces H⁻¹."""

    def solve(self, curvature: Curvature, rhs: Tensor, memory: Memory) -> LinearSolution:
        message = 'The curvature was ignored. For an exact gradient use solver="cg".'
        return LinearSolution(rhs * self.scale, Status.APPROXIMATE, message=message)
