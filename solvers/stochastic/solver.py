"""The base of `amigo`, `soba` and `saba`."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.curvature.hessian import Move
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.implicit import SecondOrder
from solvers.inner.decay import with_decay
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.linear import negative_curvature
from solvers.outer import OuterGradient, OuterLevel
from solvers.registry import resolve_solver
from solvers.report import Status
from solvers.stochastic.pace import Sizes, current_spectrum, end_outer_step
from solvers.stochastic.walk import VISIT, Walk
from solvers.vectors import default_tolerance, scaled

LONE_PASSES, LONE_BATCHES = 20, 500
"""Outside a trainer, v takes this many passes or this many batches, whichever is more."""


class StochasticSolver(SecondOrder):
    """A solver that keeps v ≈ H⁻¹b between outer steps, and refines it one batch at a time."""

    needs_symmetry: ClassVar[bool] = True
    moves: ClassVar[tuple[Move, ...]] = (VISIT,)
    is_noiseless: ClassVar[bool] = False
    """Whether the estimates become exact as the iterates converge."""

    max_iter: PositiveInt | None = None
    """The steps on the linear solve in each outer step, at one batch each. The default is 10 for
    `amigo`, and otherwise one for each inner step, up to 20. Outside a trainer it is 20 passes over
    the data, and at least 500 steps."""
    step: PositiveFloat | None = None
    """The step size of the linear solve, which must be below 2 / λ_max of a batch's curvature. If
    left out, it is estimated."""

    def steps_on_v(self, problem: InnerProblem) -> int:
        return min(problem.steps or 1, 20)

    def stable_step(self, problem: InnerProblem, radius: float) -> float:
        return 0.5 / radius

    def curvatures(self, solution: InnerSolution) -> Callable[[], Curvature]:
        """Return a function that draws the curvature for the next step on v."""
        problem, params = solution.problem, solution.params
        if problem.data is None:
            only = self.curvature_on(solution.objective, params, problem.hyper)
            return lambda: only
        return lambda: self.on_fresh_batch(problem, params)

    def stepper(
        self, solution: InnerSolution, draw: Callable[[], Curvature], memory: Memory
    ) -> Callable[[Walk], None]:
        """Return a function that takes one step on v."""
        return lambda walk: walk.visit(draw())

    def on_fresh_batch(self, problem: InnerProblem, params: Tensor) -> Curvature:
        batch = (problem.data.fresh if problem.data else problem.next_objective)(params)
        return self.curvature_on(with_decay(batch, problem), params, problem.hyper)

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if problem.data is not None:
            problem = replace(problem, curvature_objective=None)
        return replace(super().solve_inner(problem), whole_outer=problem.carried is None)

    def outer_gradient(
        self, solution: InnerSolution, outer: OuterLevel, memory: Memory
    ) -> OuterGradient:
        if solution.whole_outer:
            return outer.on_whole_data()
        found, sizes = outer.on_next_batch(), Sizes(memory, "outer")
        _, weight = sizes.weigh(outer.latest_examples())
        sizes.save()
        return found._replace(
            cotangent=found.cotangent * weight, direct=scaled(found.direct, weight)
        )

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        problem = solution.problem
        if problem.data is None and problem.carried is None:
            return self._without_noise(solution, cotangent, memory)
        draw = self.curvatures(solution)
        walk = self.start_walk(problem, cotangent, current_spectrum(memory, draw), memory)
        step, budget = self.stepper(solution, draw, memory), self.budget(problem)
        while walk.count < budget and not walk.diverged:
            step(walk)
        return self.end_walk(problem, walk, memory)

    def budget(self, problem: InnerProblem) -> int:
        if problem.carried is not None:
            return self.max_iter or self.steps_on_v(problem)
        batches = (problem.data and problem.data.length()) or 0
        return self.max_iter or max(LONE_BATCHES, LONE_PASSES * batches)

    def start_walk(
        self, problem: InnerProblem, target: Tensor, spectrum: Spectrum, memory: Memory
    ) -> Walk:
        return Walk(
            memory["v"] if "v" in memory else torch.zeros_like(target),
            target,
            problem.hyper,
            spectrum,
            damping=spectrum.damping if self.damping == "auto" else self.damping,
            step_for=lambda radius: self.step or self.stable_step(problem, radius),
            sizes=Sizes(memory, "inner"),
            unaveraged=0 if "v" in memory else self.budget(problem) // 2,  # v starts at zero
        )

    def end_walk(self, problem: InnerProblem, walk: Walk, memory: Memory) -> Pullback:
        checked_norm(walk.v)
        memory["v"] = torch.zeros_like(walk.v) if walk.diverged else walk.v
        walk.sizes.save()
        hvps = walk.count + end_outer_step(memory, walk.radius)
        residual, gradient, grad = walk.means()
        status, message = self._verdict(problem, walk, residual)
        found = Pullback(
            grad,
            self.name,
            status,
            message,
            walk.count,
            hvps,
            residual,
            gradient,
            curvature_scale=walk.radius,
            warning=walk.warning,
            damping=walk.damping,
            is_estimate=problem.data is not None,
        )
        return self.with_curvature_noted(found, problem)

    def _verdict(self, problem: InnerProblem, walk: Walk, residual: float) -> tuple[Status, str]:
        precision, exact = problem.layout.precision, self.is_noiseless or problem.data is None
        if walk.diverged:
            return Status.DIVERGED, (
                f"v diverged and was reset: step={walk.step:.3g} is above 2/λ_max = "
                f"{2 / (walk.radius + walk.damping):.2g}. Leave `step` out to have it estimated."
            )
        if walk.spectrum.is_indefinite(walk.damping, precision):
            return Status.NEGATIVE_CURVATURE, negative_curvature("in a batch")
        if exact and residual <= 100 * default_tolerance(precision):
            return Status.CONVERGED, "The linear solve converged."
        if problem.carried is None:
            return Status.APPROXIMATE, (
                f"An estimate from {walk.count} batches. For an exact one, use "
                '{"name": "cg", "whole_data": True}.'
            )
        return Status.APPROXIMATE, (
            "The linear solve goes on from one outer step to the next, so each gradient is an "
            "estimate: judge it by the outer loss over many steps."
        )

    def _without_noise(
        self, solution: InnerSolution, cotangent: Tensor, memory: Memory
    ) -> Pullback:
        shared = self.model_dump(include={"curvature", "damping", "compile"})
        found = resolve_solver({"name": "cg", **shared}).pull_back(solution, cotangent, memory)
        note = "With one batch and one outer step, conjugate gradients found v."
        return replace(found, solver=self.name, message=f"{note} {found.message}")
