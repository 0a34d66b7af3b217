"""One loop for params, v and hyper."""

from dataclasses import replace
from typing import Literal

from solvers.inner.optimizers import FirstOrder, Sgd
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.registry import register_solver
from solvers.stochastic import StochasticSolver


@register_solver
class Soba(StochasticSolver):
    """Params, v and hyper take one step each, in turn, on fresh batches (Dagréou et al., 2022).

    The cheapest outer step, so it wants many of them at a small outer rate. Params follow the
    problem's optimiser and steps where it has them, and else one step of SGD at an estimated rate.
    """

    name: Literal["soba"] = "soba"

    def stable_step(self, problem: InnerProblem, radius: float) -> float:
        return 0.5 / radius

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if not problem.can_take_single_steps:
            return super().solve_inner(problem)
        assert problem.carried is not None
        optimizer = problem.optimizer
        if not isinstance(optimizer, FirstOrder):
            radius = self.spectrum(problem, problem.start, problem.carried)[0].radius
            optimizer = Sgd(lr=self.stable_step(problem, radius or 1.0))
        if problem.data is not None:
            problem = replace(problem, next_objective=problem.data.train, stochastic=True)
        return super().solve_inner(replace(problem, optimizer=optimizer, steps=problem.steps or 1))
