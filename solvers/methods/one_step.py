"""The hypergradient of one more step, at the least cost."""

import math
from typing import ClassVar, Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.implicit import Pointwise, with_data_noted
from solvers.inner.problem import InnerSolution
from solvers.outer import OuterGradient, OuterLevel
from solvers.registry import register_solver
from solvers.report import Status
from solvers.vectors import dot, norm

_MESSAGE = (
    "This is the first-order effect of one more inner step. For the effect on the inner solution, "
    'use solver="cg".'
)


@register_solver
class OneStep(Pointwise):
    """Differentiate one more step of `Problem.preconditioner`, to first order.

    The optimiser's step sizes replace H⁻¹, as in LESS (Xia et al., 2024). It suits a model that
    your own loop is training: set `inner_steps=0`, and it costs one gradient of the outer loss and
    two evaluations of the inner. The report's residual and inner gradient are not measured.
    """

    needs_symmetry: ClassVar[bool] = True

    name: Literal["one_step"] = "one_step"
    radius: PositiveFloat | None = None
    """The most that the central difference changes the outer loss or params, as a fraction of
    their size. The default depends on the dtype. Under autocast, use about 0.02."""

    def outer_gradient(
        self, solution: InnerSolution, outer: OuterLevel, memory: Memory
    ) -> OuterGradient:
        found = super().outer_gradient(solution, outer, memory)
        solution.kept["outer_loss"] = found.loss
        return found

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        problem, params = solution.problem, solution.params
        step = problem.precondition(cotangent) if problem.precondition else cotangent.clone()
        size = self._step_size(solution, step, cotangent)
        # Both points of the difference reuse the memory of `step`, since a model may be large.
        ahead = solution.objective.hyper_gradient(step.mul_(size).add_(params), problem.hyper)
        ahead = [None if part is None else part.clone() for part in ahead]
        behind = solution.objective.hyper_gradient(step.neg_().add_(params, alpha=2), problem.hyper)
        grad = [
            None if a is None or b is None else (b - a) / (2 * size)
            for a, b in zip(ahead, behind, strict=True)
        ]
        pullback = Pullback(grad, self.name, Status.APPROXIMATE, _MESSAGE, 0, 0, math.nan, None)
        return with_data_noted(pullback, solution)

    def _step_size(self, solution: InnerSolution, step: Tensor, cotangent: Tensor) -> float:
        """Return the multiple of `step` over which to take the difference."""
        radius = self.radius or torch.finfo(solution.problem.layout.precision).eps ** (1 / 3)
        longest = radius * (norm(solution.params) or 1.0) / (norm(step) or 1.0)
        loss, slope = solution.kept.get("outer_loss"), dot(step, cotangent)
        if loss is None or slope <= 0:
            return longest
        # The lower limit keeps the difference above rounding where the loss is near zero.
        return min(longest, max(radius * abs(loss) / slope, longest / 100))
