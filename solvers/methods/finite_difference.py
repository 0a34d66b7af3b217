"""The mixed derivative from two first derivatives."""

from typing import ClassVar, Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.implicit import Pointwise, with_data_noted
from solvers.inner.problem import InnerSolution
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import Gradients, norm


@register_solver
class FiniteDifference(Pointwise):
    """Take H⁻¹ to be scale·I and the mixed derivative from differences (DARTS; Liu et al., 2019).

    It gives the gradient of `identity` without second derivatives.
    """

    needs_symmetry: ClassVar[bool] = True

    name: Literal["finite_difference"] = "finite_difference"
    scale: PositiveFloat = 1.0
    """The multiple of the identity that replaces H⁻¹. DARTS uses the inner learning rate."""
    radius: PositiveFloat | None = None
    """How far to move params, as a fraction of their norm. The default depends on the dtype."""

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        objective, params, hyper = solution.objective, solution.params, solution.problem.hyper
        gradient, used, _ = objective.gradient(params, hyper)
        cotangent = cotangent if used is None else cotangent * used
        size = norm(cotangent)
        direction, distance = cotangent / (size or 1.0), probe_distance(solution, self.radius)
        ahead, behind = params + distance * direction, params - distance * direction
        image = (objective.gradient(ahead, hyper).vector - gradient) / distance
        pullback = Pullback(
            grad=hyper_difference(solution, behind, ahead, self.scale * size / (2 * distance)),
            solver=self.name,
            status=Status.APPROXIMATE,
            message='The curvature was ignored. To include it, use solver="cg" or "penalty".',
            iterations=0,
            hvps=0,
            residual=norm(direction - self.scale * image),
            inner_gradient=gradient,
            curvature_scale=norm(image),
        )
        return with_data_noted(pullback, solution)


def probe_distance(solution: InnerSolution, radius: float | None) -> float:
    """Return a step length that balances rounding against the error of a central difference."""
    radius = radius or torch.finfo(solution.problem.layout.precision).eps ** (1 / 3)
    return radius * (norm(solution.params) or 1.0)


def hyper_difference(
    solution: InnerSolution, first: Tensor, second: Tensor, weight: float
) -> Gradients:
    """Return weight · (∂inner/∂hyper at params `first` − ∂inner/∂hyper at params `second`)."""
    at_first, at_second = (
        solution.objective.hyper_gradient(params, solution.problem.hyper)
        for params in (first, second)
    )
    return [
        None if a is None or b is None else (a - b) * weight
        for a, b in zip(at_first, at_second, strict=True)
    ]
