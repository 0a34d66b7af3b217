"""A single loop that updates params, the linear solve and hyper together."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.derivatives.objective import Objective
from solvers.inner.decay import with_decay
from solvers.inner.descent import Descent, Iterate
from solvers.inner.optimizers import FirstOrder, Sgd
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.registry import register_solver
from solvers.stochastic import Draw, Richardson, StochasticSolver, current_spectrum


@dataclass(frozen=True, kw_only=True)
class _SobaSolution(InnerSolution):
    batches: list[Objective]
    """The batches of the last inner steps."""
    richardson: Richardson | None
    """The steps on v. It is `None` in the first outer step, which has no outer gradient yet."""


@register_solver
class Soba(StochasticSolver):
    """Use each batch for a step on params and a step on the linear solve (Dagréou et al., 2022).

    It draws no batches beyond those of training, and costs about as much as unrolling them. Params
    follow the problem's optimiser and steps, or else take one step of SGD at an estimated rate.
    """

    name: Literal["soba"] = "soba"

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if (memory := problem.carried) is None or not problem.can_take_single_steps:
            return super().solve_inner(problem)
        problem = self._stepwise(problem, memory)
        assert isinstance(problem.optimizer, FirstOrder)
        if problem.curvature_objective is not None or self.budget(problem) > (problem.steps or 0):
            return super().solve_inner(problem)  # v needs batches of its own

        descent, at = Descent(problem, problem.optimizer), Iterate(problem.start, problem.moments)
        first, batches, richardson = (problem.steps or 0) - self.budget(problem), [], None
        while not descent.finished(at):
            batch = descent.draw(at.params)
            if at.steps >= first:
                batches.append(with_decay(batch, problem, at.steps + 1))
            if at.steps < first or "target" not in memory:
                at = descent.step(at, batch)
                continue
            curvature = self.curvature_on(batches[-1], at.params, problem.hyper)
            if richardson is None:
                spectrum = current_spectrum(memory, itertools.repeat(curvature).__next__)
                richardson = self.start_steps(problem, memory["target"], spectrum, memory)
            if problem.plan is None:
                at = descent.follow(at, curvature.first_derivative, decayed=True)
            else:  # a plan may clip the gradient before the decay is added
                at = descent.step(at, batch)
            richardson.step_on(curvature)
        return _SobaSolution(**vars(descent.solution(at)), batches=batches, richardson=richardson)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        if isinstance(solution, _SobaSolution) and solution.richardson and "target" in memory:
            pullback = self.finish_steps(solution.problem, solution.richardson, memory)
        else:
            pullback = super().pull_back(solution, cotangent, memory)
        memory["target"] = cotangent
        return pullback

    def curvatures(self, solution: InnerSolution) -> Draw:
        if not isinstance(solution, _SobaSolution):
            return super().curvatures(solution)
        batches = itertools.cycle(solution.batches)
        return lambda: self.curvature_on(next(batches), solution.params, solution.problem.hyper)

    def _stepwise(self, problem: InnerProblem, memory: Memory) -> InnerProblem:
        optimizer, start = problem.optimizer, problem.start
        if not isinstance(optimizer, FirstOrder):
            spectrum = current_spectrum(memory, lambda: self.on_fresh_batch(problem, start))
            optimizer = Sgd(lr=self.stable_step(problem, spectrum.radius or 1.0))
        draw = problem.data.train if problem.data else problem.next_objective
        return replace(
            problem,
            next_objective=draw,
            stochastic=problem.data is not None,
            optimizer=optimizer,
            steps=problem.steps or 1,
        )
