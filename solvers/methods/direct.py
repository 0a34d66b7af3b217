"""A dense solve."""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import checked_norm
from solvers.errors import ProblemError
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.linear import LinearSolution, LinearSolver, negative_curvature
from solvers.registry import register_solver
from solvers.report import Status


@register_solver
class Direct(LinearSolver):
    """Build H with one product for each parameter, and apply its pseudo-inverse.

    It is exact at any conditioning that the dtype can hold, and suits only small problems.
    """

    name: Literal["direct"] = "direct"
    max_size: PositiveInt = 2000
    """Refuse more parameters than this. Memory grows with their square and time with their cube."""

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if (size := problem.start.numel()) > self.max_size:
            gigabytes = size**2 * problem.start.element_size() / 1e9
            raise ProblemError(
                f"direct is limited to max_size={self.max_size} parameters, and this problem has "
                f'{size}: its Hessian would take {gigabytes:.2g} GB. Use solver="cg" or "gmres", '
                "or raise max_size."
            )
        return super().solve_inner(problem)

    def solve(self, curvature: Curvature, rhs: Tensor, memory: Memory) -> LinearSolution:
        inverse, scale, indefinite = curvature.keep("inverse", lambda: _invert(curvature))
        x = (inverse @ rhs.to(inverse.device).double() / scale).to(rhs)
        if indefinite:
            message = negative_curvature("in the dense Hessian, which was inverted all the same")
            return LinearSolution(x, Status.NEGATIVE_CURVATURE, len(rhs), message=message)
        return LinearSolution(x, iterations=len(rhs))


def _invert(curvature: Curvature) -> tuple[Tensor, float, bool]:
    """Return the pseudo-inverse of H / scale, that scale, and whether H is indefinite."""
    params = curvature.params
    axes = torch.eye(len(params), dtype=params.dtype, device=params.device)
    matrix = torch.stack([curvature(axis) for axis in axes], dim=1)
    scale = checked_norm(matrix.flatten()) or 1.0
    # MPS has no float64.
    matrix = matrix.cpu() if matrix.device.type == "mps" else matrix
    matrix, rounding = matrix.double() / scale, 4 * torch.finfo(curvature.precision).eps
    inverse = torch.linalg.pinv(matrix, rtol=rounding, hermitian=curvature.symmetric)
    indefinite = curvature.symmetric and bool(torch.linalg.eigvalsh(matrix)[0] < -100 * rounding)
    return inverse, scale, indefinite
