"""Amortised implicit gradients."""

from typing import Literal

from solvers.inner.problem import InnerProblem
from solvers.registry import register_solver
from solvers.stochastic import StochasticSolver


@register_solver
class Amigo(StochasticSolver):
    """Refine the linear solve on a few fresh batches in each outer step (Arbel and Mairal, 2022).

    It suits a trainer on minibatches. The problem's own optimiser and steps move params. The
    estimate v ≈ H⁻¹b is kept between outer steps, and the mixed derivative is averaged over the
    batches that refine it.
    """

    name: Literal["amigo"] = "amigo"

    def steps_on_v(self, problem: InnerProblem) -> int:
        return 10
