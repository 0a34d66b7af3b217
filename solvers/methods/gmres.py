"""The generalised minimal residual method."""

from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Krylov
from solvers.linear import IterativeSolver, LinearSolution
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import norm


@register_solver
class Gmres(IterativeSolver):
    """Solve H·x = b by restarted GMRES (Saad and Schultz, 1986).

    H need not be symmetric or definite, so this is the solver for an update or a fixed-point map.
    """

    name: Literal["gmres"] = "gmres"
    restart: PositiveInt = 50
    """The number of basis vectors to hold before restarting from the current solution."""

    def iterate(
        self, curvature: Curvature, x: Tensor, residual: Tensor, memory: Memory
    ) -> LinearSolution:
        tol, size, count = self.tolerance(curvature), norm(residual), 0
        while size > tol and count < self.max_iter:
            krylov = Krylov(curvature, residual, min(self.restart, self.max_iter - count))
            while True:
                krylov.extend()
                weights, misfit = _least_squares(krylov, size)
                if krylov.exhausted or krylov.size == krylov.capacity or norm(misfit) <= tol:
                    break
            count += krylov.size
            x += weights.to(x) @ krylov.basis[: krylov.size]
            if krylov.exhausted:  # solved to rounding, or singular: the measured residual tells
                return LinearSolution(x, Status.CONVERGED, count)
            residual = misfit.to(x) @ krylov.basis[: krylov.size + 1]
            size = norm(residual)
        return LinearSolution(x, Status.MAX_ITER if size > tol else Status.CONVERGED, count, size)


def _least_squares(krylov: Krylov, size: float) -> tuple[Tensor, Tensor]:
    """Return the best combination of the basis, and its residual in the basis's coordinates."""
    projected = krylov.hessenberg[: krylov.size + 1, : krylov.size]
    target = torch.zeros(krylov.size + 1, dtype=projected.dtype)
    target[0] = size
    weights = torch.linalg.lstsq(projected, target[:, None], driver="gelsd").solution[:, 0]
    return weights, target - projected @ weights
