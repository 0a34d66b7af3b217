"""Implicit differentiation, with the linear solve left to a subclass."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.implicit import Pointwise, SecondOrder, with_data_noted
from solvers.inner.problem import InnerSolution
from solvers.report import Status
from solvers.vectors import default_tolerance, dot, norm


@dataclass(frozen=True)
class LinearSolution:
    """A solution of H·x = rhs. Only `x` is required: the residual is measured if left out."""

    x: Tensor
    """The solution, shaped like rhs."""
    status: Status = Status.CONVERGED
    """How the solve ended. A claim of convergence is checked against the measured residual."""
    iterations: int = 0
    """The number of iterations to show in the report."""
    residual: float | None = None
    """The residual ‖H·x − rhs‖, if the solver knows it."""
    message: str = ""
    """A message to show in the report in place of the default for the status."""


class LinearSolver(Pointwise, SecondOrder):
    """The base of implicit solvers. A subclass solves H·x = ∂outer/∂params.

    The hypergradient through params is then −xᵀ·∂²inner/∂params∂hyper.
    """

    @abstractmethod
    def solve(self, curvature: Curvature, rhs: Tensor, memory: Memory) -> LinearSolution:
        """Solve curvature(x) = rhs, where rhs has unit length."""

    def restrict(self, curvature: Curvature, cotangent: Tensor) -> Tensor:
        """Zero the cotangent's entries for those params that hyper cannot move."""
        return curvature.restrict(cotangent)

    def tolerance(self, curvature: Curvature) -> float:
        """Return the relative residual by which a claim of convergence is judged."""
        return default_tolerance(curvature.precision)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        key = self.curvature, self.damping, self.compile
        curvature = solution.kept.get(key) or self._linearize(solution)
        if solution.problem.carried is None:  # `solve` may be differentiated many times
            solution.kept[key] = curvature
        # A subclass may read `damping`, and should then find a number.
        chosen = {"damping": curvature.damping}
        solver = self.model_copy(update=chosen) if self.damping == "auto" else self
        pullback = solver._pull_back(curvature, cotangent, memory)
        curvature.products = 0
        return with_data_noted(self.with_curvature_noted(pullback, solution.problem), solution)

    def _pull_back(self, curvature: Curvature, cotangent: Tensor, memory: Memory) -> Pullback:
        rhs = self.restrict(curvature, cotangent)
        size = norm(rhs)
        if size == 0:
            found = LinearSolution(rhs, residual=0.0, message="The outer loss is flat in params.")
        else:
            rhs = rhs / size  # so that no scale of the outer loss can overflow the solve
            found = self._verify(self.solve(curvature, rhs, memory), curvature, rhs)
        length, residual = checked_norm(found.x), found.residual or 0.0
        # By the triangle inequality, this is a lower bound on ‖H·x‖ / ‖x‖.
        scale = (1 - residual) / length - curvature.damping if length else 0.0
        return Pullback(
            grad=curvature.mixed(found.x * -size),
            solver=self.name,
            status=found.status,
            message=found.message or self._describe(found),
            iterations=found.iterations,
            hvps=curvature.products,
            residual=residual,
            inner_gradient=curvature.gradient,
            curvature_scale=scale if scale > 0 else curvature.gain,
            warning=curvature.warning,
            damping=curvature.damping,
        )

    def _linearize(self, solution: InnerSolution) -> Curvature:
        curvature = self.curvature_on(solution.objective, solution.params, solution.problem.hyper)
        if self.damping == "auto":
            curvature.damping = Spectrum.of(curvature).damping
        return curvature

    def _verify(self, found: LinearSolution, curvature: Curvature, rhs: Tensor) -> LinearSolution:
        """Measure the residual if it is unknown, or if rounding may have made it look too small."""
        status = Status(found.status)
        if found.residual is not None and status is not Status.CONVERGED:
            return found
        residual = checked_norm(rhs - curvature(found.x))
        allowed = 100 * max(self.tolerance(curvature), default_tolerance(curvature.precision))
        if status is Status.CONVERGED and residual > min(allowed, self.tolerance(curvature) + 0.05):
            status = Status.APPROXIMATE
        return LinearSolution(found.x, status, found.iterations, residual, found.message)

    def _describe(self, found: LinearSolution) -> str:
        system = "damped linear solve" if self.damping else "linear solve"
        if found.status is Status.CONVERGED:
            return f"The {system} converged."
        if found.status is Status.MAX_ITER:
            return (
                f"The {system} spent its budget of {found.iterations} iterations at a relative "
                f"residual of {found.residual:.2g}. Raise max_iter for a more exact gradient."
            )
        return (
            f"The {system} left a relative residual of {found.residual:.2g}. If the curvature is "
            "singular or ill-conditioned, add damping, regularise the inner loss or use float64."
        )


class IterativeSolver(LinearSolver):
    """A linear solver that refines a guess until a tolerance is met or a budget is spent."""

    max_iter: PositiveInt = 500
    """The most iterations to run. Each costs one Hessian-vector product."""
    tol: NonNegativeFloat | None = None
    """The relative residual at which to stop: by default 1e-10 in float64 and 1e-5 in float32."""
    warm_start: bool = False
    """Start from the previous outer step's solution, at the cost of one more product."""

    @abstractmethod
    def iterate(
        self, curvature: Curvature, x: Tensor, residual: Tensor, memory: Memory
    ) -> LinearSolution:
        """Improve the guess `x`, whose residual is given. Both tensors may be changed in place."""

    def tolerance(self, curvature: Curvature) -> float:
        return super().tolerance(curvature) if self.tol is None else self.tol

    def solve(self, curvature: Curvature, rhs: Tensor, memory: Memory) -> LinearSolution:
        x, residual = torch.zeros_like(rhs), rhs.clone()
        if self.warm_start and (guess := memory.pop("solution", None)) is not None:
            image = curvature(guess)
            if size := checked_norm(image):
                # The best multiple of the guess is never a worse start than zero.
                weight = dot(rhs, image) / size**2
                x, residual = guess * weight, rhs - image * weight
        found = self.iterate(curvature, x, residual, memory)
        if self.warm_start and found.status in (Status.CONVERGED, Status.MAX_ITER):
            memory["solution"] = found.x
        return found


def negative_curvature(where: str) -> str:
    return (
        f"Negative curvature or none was met {where}: params are not at a strict minimum of the "
        "inner loss. Add damping, regularise the inner loss, or run more inner steps. For a "
        'network, set curvature="gauss_newton" and damping="auto".'
    )
