"""Amortised implicit gradients."""

from typing import Literal

from solvers.inner.problem import InnerProblem
from solvers.registry import register_solver
from solvers.stochastic.solver import StochasticSolver


@register_solver
class Amigo(StochasticSolver):
    """After each inner solve, improve the last v on a few fresh batches (Arbel and Mairal, 2022).

    For a trainer on minibatches. The problem's own optimiser and steps move params, and the
    mixed derivative is averaged over the batches that move v.
    """

    name: Literal["amigo"] = "amigo"

    def steps_on_v(self, problem: InnerProblem) -> int:
        return 10
