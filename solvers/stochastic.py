"""Solvers that carry v ≈ H⁻¹b between outer steps, and improve it on fresh batches.

The inverse of one batch's curvature is biased. A step v ← v − α(H·v − b) is linear in H, so is not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.implicit import SecondOrder
from solvers.inner.descent import with_decay
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.linear import negative_curvature
from solvers.registry import resolve_solver
from solvers.report import Status
from solvers.vectors import Gradients, add, default_tolerance, norm

LONE_PASSES, LONE_BATCHES = 20, 500
"""The budget of a hypergradient outside a trainer is the larger of these."""
ESTIMATE_EVERY = 25
"""Outer steps between estimates of the spectrum, once the first few are past."""


@dataclass(frozen=True)
class Terms:
    """Unbiased estimates, from one batch, of H·v, of vᵀ·∂²inner/∂params∂hyper and of ∇inner."""

    product: Tensor
    mixed: Gradients
    gradient: Tensor
    gain: float
    """‖H·v‖ / ‖v‖ on that batch."""


class StochasticSolver(SecondOrder):
    needs_symmetry: ClassVar[bool] = True
    is_noiseless: ClassVar[bool] = False
    """Whether its estimates become exact as the iterates settle."""

    max_iter: PositiveInt | None = None
    """Steps on v in each outer step, at one batch each. If left out, 10 for `amigo` and as many as
    the inner steps for the others. Outside a trainer: 20 passes, and at least 500 batches."""
    step: PositiveFloat | None = None
    """For v. Must be below 2 / λ_max of a batch's curvature, from which it is estimated."""

    def steps_on_v(self, problem: InnerProblem) -> int:
        return problem.steps or 1

    def stable_step(self, problem: InnerProblem, radius: float) -> float:
        return 1 / radius

    def estimator(self, solution: InnerSolution, memory: Memory) -> Callable[[Tensor], Terms]:
        draw = self._curvatures(solution.problem, solution.params, solution)
        return lambda v: terms_of(draw(), v)

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if problem.data is not None:
            problem = replace(problem, curvature_objective=None)
        return replace(super().solve_inner(problem), whole_outer=problem.carried is None)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        problem = solution.problem
        if problem.data is None and problem.carried is None:
            return self._without_noise(solution, cotangent, memory)
        spectrum, products = self.spectrum(problem, solution.params, memory, solution)
        damping = spectrum.damping if self.damping == "auto" else self.damping
        estimate, budget = self.estimator(solution, memory), self._budget(problem)
        v, radius, diverged = memory.get("v", torch.zeros_like(cotangent)), spectrum.radius, False
        # A start from zero is left out of the averages until it has had time to be forgotten.
        skipped, mean = 0 if "v" in memory else budget // 2, _Mean()
        for count in range(1, budget + 1):
            terms = estimate(v)
            radius = max(radius, terms.gain)  # an unstable direction soon shows in the gain
            step = self.step or self.stable_step(problem, radius + damping or 1.0)
            # Entries that the inner loss leaves flat would grow for ever.
            target = cotangent * (terms.product.ne(0) | terms.gradient.ne(0) | v.eq(0))
            residual = (cotangent if damping else target) - terms.product - damping * v
            v = v.add(residual, alpha=step)
            diverged = step * (terms.gain + damping) > 2
            if count > skipped or diverged:
                mean.add([residual, terms.gradient, *terms.mixed])
            if diverged:
                break
        checked_norm(v)
        memory["v"] = torch.zeros_like(v) if diverged else v
        memory["radius"] = torch.tensor(radius, dtype=torch.float64)
        memory["outer_steps"] = memory.get("outer_steps", torch.tensor(0)) + 1

        misfit, gradient, *mixed = mean.values()
        assert misfit is not None
        assert gradient is not None
        relative = norm(misfit) / (norm(cotangent) or 1.0)
        status, message = self._verdict(problem, count, relative)
        if spectrum.is_indefinite(damping, problem.layout.precision):
            status, message = Status.NEGATIVE_CURVATURE, negative_curvature("in a batch")
        if diverged:
            status = Status.DIVERGED
            message = (
                f"v diverged and was reset: step={step:.3g} is above 2/λ_max = "
                f"{2 / (radius + damping):.2g}. Leave `step` out to have it estimated."
            )
        grad = [None if part is None else -part for part in mixed]
        counts = count, count + products
        pullback = Pullback(grad, self.name, status, message, *counts, relative, gradient, radius)
        return self.with_curvature_noted(replace(pullback, damping=damping), problem)

    def spectrum(
        self,
        problem: InnerProblem,
        params: Tensor,
        memory: Memory,
        solution: InnerSolution | None = None,
    ) -> tuple[Spectrum, int]:
        """A batch's extreme eigenvalues, and the products just spent on them."""
        done, products = int(memory.get("outer_steps", 0)), 0
        due = done & (done - 1) == 0 if done < ESTIMATE_EVERY else done % ESTIMATE_EVERY == 0
        if "radius" not in memory or (due and int(memory["estimated_at"]) != done):
            draw, found = self._curvatures(problem, params, solution), []
            for _ in range(3 if problem.data and "radius" not in memory else 1):
                curvature = draw()
                before = curvature.products
                found.append(Spectrum.of(curvature))
                products += curvature.products - before
            # Batches differ, so a large estimate is forgotten slowly.
            radius = max(0.8 * float(memory.get("radius", 0)), *(each.radius for each in found))
            memory["radius"] = torch.tensor(radius, dtype=torch.float64)
            memory["lowest"] = torch.tensor(min(each.lowest for each in found), dtype=torch.float64)
            memory["estimated_at"] = torch.tensor(done)
        return Spectrum(float(memory["lowest"]), float(memory["radius"])), products

    def _curvatures(
        self, problem: InnerProblem, params: Tensor, solution: InnerSolution | None
    ) -> Callable[[], Curvature]:
        if (data := problem.data) is not None:
            return lambda: self.curvature_on(
                with_decay(data.fresh(params), problem.optimizer), params, problem.hyper
            )
        objective = solution.objective if solution else problem.next_objective(params)
        only = self.curvature_on(with_decay(objective, problem.optimizer), params, problem.hyper)
        return lambda: only

    def _budget(self, problem: InnerProblem) -> int:
        if problem.carried is not None:
            return self.max_iter or self.steps_on_v(problem)
        batches = (problem.data and problem.data.length) or 0
        return self.max_iter or max(LONE_BATCHES, LONE_PASSES * batches)

    def _verdict(self, problem: InnerProblem, count: int, residual: float) -> tuple[Status, str]:
        exact = self.is_noiseless or problem.data is None
        if exact and residual <= 100 * default_tolerance(problem.layout.precision):
            return Status.CONVERGED, "The linear solve converged."
        if problem.carried is None:
            return Status.APPROXIMATE, (
                f"An estimate from {count} batches. For an exact one, use "
                '{"name": "cg", "whole_data": True}.'
            )
        return Status.APPROXIMATE, (
            f"The linear solve goes on across outer steps, and took {count} of its own in this "
            "one. Each gradient is a noisy estimate, to be judged over many steps."
        )

    def _without_noise(
        self, solution: InnerSolution, cotangent: Tensor, memory: Memory
    ) -> Pullback:
        shared = self.model_dump(include={"curvature", "damping", "compile"})
        found = resolve_solver({"name": "cg", **shared}).pull_back(solution, cotangent, memory)
        note = "With one batch and one outer step, conjugate gradients found v."
        return replace(found, solver=self.name, message=f"{note} {found.message}")


def terms_of(curvature: Curvature, v: Tensor) -> Terms:
    product, mixed = curvature.undamped_and_mixed(v)
    return Terms(product, mixed, curvature.gradient, checked_norm(product) / (norm(v) or 1.0))


class _Mean:
    def __init__(self) -> None:
        self._sums: Gradients = []
        self._count = 0

    def add(self, terms: Gradients) -> None:
        self._sums, self._count = add(self._sums, terms) if self._count else terms, self._count + 1

    def values(self) -> Gradients:
        return [None if total is None else total / self._count for total in self._sums]
