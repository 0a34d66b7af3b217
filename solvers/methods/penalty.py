"""A hypergradient from first derivatives alone."""

from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.errors import ProblemError
from solvers.implicit import Pointwise, as_approximation, with_data_noted
from solvers.inner import lbfgs
from solvers.inner.problem import InnerSolution
from solvers.linear import negative_curvature
from solvers.methods.finite_difference import hyper_difference, probe_distance
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import dot, norm


class _Perturbed(NamedTuple):
    params: Tensor
    iterations: int
    residual: float


@register_solver
class Penalty(Pointwise):
    """Minimise inner ± ε·outer and compare ∂inner/∂hyper there, as F2SA does (Kwon et al., 2023).

    It needs no second derivatives. The outer loss is linearised at params, and the two signs cancel
    the error of order ε.
    """

    needs_symmetry: ClassVar[bool] = True

    name: Literal["penalty"] = "penalty"
    max_iter: PositiveInt = 500
    """The most L-BFGS iterations for each of the two minimisations."""
    tol: NonNegativeFloat | None = None
    """The relative residual at which to stop: by default 1e-7 in float64 and 1e-3 in float32."""
    radius: PositiveFloat | None = None
    """ε moves params by about this fraction of their norm. The default depends on the dtype."""
    damping: NonNegativeFloat = 0.0
    """The weight of a proximal term. It adds to the curvature's diagonal and biases the result."""

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        pullback = replace(self._pull_back(solution, cotangent), damping=self.damping)
        if solution.problem.has_curvature_loss:
            own = solution.objective.gradient(solution.params, solution.problem.hyper).vector
            pullback = as_approximation(replace(pullback, inner_gradient=own), "hessian", True)
        return with_data_noted(pullback, solution)

    def _pull_back(self, solution: InnerSolution, cotangent: Tensor) -> Pullback:
        objective, params = solution.objective.curved, solution.params
        hyper = solution.problem.hyper
        gradient, used, _ = objective.gradient(params, hyper)
        cotangent = cotangent if used is None else cotangent * used
        if not (size := norm(cotangent)):
            zeros = hyper_difference(solution, params, params, 0.0)
            message = "The outer loss is flat in params."
            return Pullback(zeros, self.name, Status.CONVERGED, message, 0, 0, 0.0, gradient)

        direction, distance = cotangent / size, probe_distance(solution, self.radius)
        scale = objective.curvature_along(direction, params, hyper, gradient)
        if solution.problem.has_curvature_loss:
            _require_changing_gradient(solution, direction, scale)
        scale += self.damping
        force, iterations = distance * (scale or 1.0), 0
        behind = None
        for _ in range(3):  # in flat directions params move further than the first guess expects
            ahead = self._perturb(solution, gradient, force * direction, distance)
            moved, iterations = norm(ahead.params - params), iterations + ahead.iterations
            if moved <= 4 * distance:
                behind = self._perturb(solution, gradient, -force * direction, distance)
                break
            force *= max(distance / moved, 1e-4)
        if behind is None or norm(behind.params - params) > 40 * distance:
            return self._fall_back(solution, gradient, cotangent / (scale or 1.0), iterations)

        residual = max(ahead.residual, behind.residual)
        status, message = Status.CONVERGED, "Both penalised problems converged."
        if residual > 10 * self._tolerance(solution):
            status = Status.MAX_ITER
            message = (
                f"The penalised problems stopped at a relative residual of {residual:.2g}. Raise "
                "max_iter, or raise radius if rounding is the limit."
            )
        grad = hyper_difference(solution, ahead.params, behind.params, size / (2 * force))
        iterations += behind.iterations
        scale = max(force / (moved or distance) - self.damping, 0.0)
        return Pullback(grad, self.name, status, message, iterations, 0, residual, gradient, scale)

    def _tolerance(self, solution: InnerSolution) -> float:
        default = 1e-7 if solution.problem.layout.precision == torch.float64 else 1e-3
        return default if self.tol is None else self.tol

    def _perturb(
        self, solution: InnerSolution, gradient: Tensor, force: Tensor, distance: float
    ) -> _Perturbed:
        """Minimise the inner loss with the constant `force` added to its gradient."""
        # Subtracting the leftover gradient makes params stationary, converged or not.
        tilt = force - gradient

        def evaluate(params: Tensor) -> tuple[float, Tensor]:
            inner = solution.objective.curved.gradient(params, hyper)
            shift = params - solution.params
            loss = inner.loss + dot(tilt, shift) + self.damping * dot(shift, shift) / 2
            return loss, inner.vector + tilt + self.damping * shift

        hyper, goal = solution.problem.hyper, self._tolerance(solution) * norm(force)
        params, iterations = lbfgs.minimize(
            evaluate,
            solution.params,
            max_iter=self.max_iter,
            gradient_tol=goal,
            first_step=distance,
            max_distance=1e4 * distance,
        )
        return _Perturbed(params, iterations, norm(evaluate(params)[1]) / norm(force))

    def _fall_back(
        self, solution: InnerSolution, gradient: Tensor, x: Tensor, iterations: int
    ) -> Pullback:
        """With no minimum nearby, take the curvature to be a multiple of the identity."""
        weight = probe_distance(solution, self.radius) / norm(x)
        ahead, behind = solution.params - weight * x, solution.params + weight * x
        grad = hyper_difference(solution, ahead, behind, 1 / (2 * weight))
        message = negative_curvature("as the penalised problem ran away from params")
        status = Status.NEGATIVE_CURVATURE
        return Pullback(grad, self.name, status, message, iterations, 0, 1.0, gradient)


def _require_changing_gradient(solution: InnerSolution, direction: Tensor, scale: float) -> None:
    inner, params, hyper = solution.objective, solution.params, solution.problem.hyper
    own = inner.curvature_along(direction, params, hyper, inner.gradient(params, hyper).vector)
    if scale < torch.finfo(inner.layout.precision).eps ** 0.5 * own:
        raise ProblemError(
            "The gradient of curvature_loss does not change as penalty moves params, as when it "
            'compares the model with its own detached outputs. Use solver="cg".'
        )
