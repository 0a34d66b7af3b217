"""The base of `amigo`, `soba` and `saba`, which keep v ≈ H⁻¹b between outer steps.

The inverse of one batch's curvature is biased. A Richardson step v ← v − α(H·v − b) is linear in H,
and so is unbiased.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback
from solvers.curvature.hessian import LoopBody
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.implicit import SecondOrder
from solvers.inner.decay import with_decay
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.inner.rules import is_on
from solvers.linear import negative_curvature
from solvers.outer import OuterGradient, OuterLevel
from solvers.registry import resolve_solver
from solvers.report import Status
from solvers.vectors import Gradients, Tensors, default_tolerance, dot, norm, scaled

Draw = Callable[[], Curvature]
"""A function that returns the curvature on the next batch."""

ESTIMATE_EVERY = 50
"""The outer steps between estimates of the spectrum, which at first come at powers of two."""


def current_spectrum(memory: Memory, draw: Draw) -> Spectrum:
    done = int(memory.get("outer_steps", 0))
    due = done & (done - 1) == 0 if done < ESTIMATE_EVERY else done % ESTIMATE_EVERY == 0
    if "radius" not in memory or (due and int(memory["estimated_at"]) != done):
        curvatures = (draw() for _ in range(1 if "radius" in memory else 3))
        found, sizes, products = [], [], 0
        for curvature in curvatures:
            before = curvature.products
            found.append(Spectrum.of(curvature))
            sizes.append(curvature.examples())
            products += curvature.products - before
        # Batches differ, so a large radius is forgotten slowly. A small batch takes short steps, so
        # its radius counts for less.
        most = max(int(memory.get("inner.most", 0)), *sizes)
        radii = (each.radius * size / most for each, size in zip(found, sizes, strict=True))
        radius = max(0.7 * float(memory.get("radius", 0)), *radii)
        memory["radius"] = torch.tensor(radius, dtype=torch.float64)
        memory["lowest"] = torch.tensor(min(each.lowest for each in found), dtype=torch.float64)
        memory["estimated_at"], memory["unreported"] = torch.tensor(done), torch.tensor(products)
    return Spectrum(float(memory["lowest"]), float(memory["radius"]))


class BatchSizes:
    """Statistics of the batch sizes so far, by which each batch is weighted for its examples."""

    def __init__(self, memory: Memory, name: str) -> None:
        self._memory, self._keys = memory, [f"{name}.{k}" for k in ("count", "total", "most")]
        self._count, self._total, self._most = (int(memory.get(key, 0)) for key in self._keys)

    def weigh(self, examples: int) -> tuple[float, float]:
        """Count a batch. Return its size relative to the largest batch and to the mean batch."""
        self._count, self._total = self._count + 1, self._total + examples
        self._most = max(self._most, examples)
        return examples / self._most, examples * self._count / self._total

    def save(self) -> None:
        values = map(torch.tensor, (self._count, self._total, self._most))
        self._memory.update(zip(self._keys, values, strict=True))


def _accumulate(
    seen: Sequence[Any], v: Tensor, target: Tensor, sums: Tensors, damping: float, weight: float
) -> Gradients:
    """Return the residual, and add it, the gradient and the mixed terms to their sums."""
    product, *others = seen
    residual = target - product
    if is_on(damping):
        residual.sub_(v, alpha=damping)
    pairs = zip(sums, (residual, *others), strict=True)
    return residual, *(None if part is None else s.add_(part, alpha=weight) for s, part in pairs)


def _step_on_batch(curvature: Any, v: Tensor, residual: Tensor, target: Tensor, *rest: Any) -> Any:
    """Apply the previous batch's step, whose length is only now known, then evaluate this batch."""
    *sums, length, damping, weight = rest
    v = v.add(residual, alpha=length)
    product, mixed = curvature.undamped_and_mixed(v)
    gathered = _accumulate([product, curvature.gradient, *mixed], v, target, sums, damping, weight)
    return v, product, dot(v, v), dot(product, product), *gathered


_STEP_ON_BATCH = LoopBody(_step_on_batch, vectors=5, numbers=3, with_hyper=True)


class Richardson:
    """Steps v towards the solution of (H + damping)·v = target, and averages the batches' terms.

    `step_for` maps a spectral radius to a step size. The first `unaveraged` steps are a burn-in.
    """

    def __init__(
        self,
        v: Tensor,
        target: Tensor,
        hyper: Tensors,
        spectrum: Spectrum,
        damping: float,
        step_for: Callable[[float], float],
        sizes: BatchSizes,
        unaveraged: int,
    ) -> None:
        self.target, self.spectrum, self.damping = target, spectrum, damping
        self.radius, self.step, self.count, self.diverged = spectrum.radius, 0.0, 0, False
        self.warning = ""
        self._step_for, self.sizes, self._unaveraged = step_for, sizes, unaveraged
        self._v, self._residual, self._length = v, target, 0.0
        self._sums: list[Tensor] = [target, target, *hyper]
        """Sums of the residuals, gradients and mixed terms. Before any step they give shapes."""
        self._reached: set[int] = set()

    @property
    def v(self) -> Tensor:
        if self._length:
            self._v, self._length = self._v.add(self._residual, alpha=self._length), 0.0
        return self._v

    def step_on(self, curvature: Curvature) -> None:
        """Take one step with a batch's own terms, in a form that compiles as one call."""
        if self.diverged:
            return
        share, weight = self._begin(curvature.examples(), curvature.warning)
        vectors = self._v, self._residual, self.target, *self._sums
        self._v, product, v_squared, squared, *gathered = curvature.advance(
            _STEP_ON_BATCH, *vectors, self._length, self.damping, weight
        )
        gain = checked_norm(product, squared) / (norm(self._v, v_squared) or 1.0)
        self._end(gathered, share, gain)

    def take(self, terms: Gradients, gain: float, warning: str) -> None:
        """Take one step, given H·v, ∇inner and the mixed terms at `v`, and ‖H·v‖ / ‖v‖."""
        share, weight = self._begin(1, warning)
        gathered = _accumulate(terms, self.v, self.target, self._sums, self.damping, weight)
        self._end(gathered, share, gain)

    def _begin(self, examples: int, warning: str) -> tuple[float, float]:
        self.warning = self.warning or warning
        if self.count <= self._unaveraged:
            self._sums, self._reached = list(map(torch.zeros_like, self._sums)), set()
        return self.sizes.weigh(examples)

    def _end(self, gathered: Any, share: float, gain: float) -> None:
        self._residual, *sums = gathered
        for index, total in enumerate(sums):
            if total is not None:
                self._sums[index] = total
                self._reached.add(index)
        gain *= share
        self.radius = max(self.radius, gain)  # an unstable direction soon shows in the gain
        self.step, self.count = self._step_for(self.radius + self.damping or 1.0), self.count + 1
        self._length = share * self.step
        self.diverged = self.step * (gain + self.damping) > 2
        if self.diverged:
            self._unaveraged = min(self._unaveraged, self.count - 1)

    def means(self) -> tuple[float, Tensor, Gradients]:
        """Return the mean relative residual, inner gradient and hypergradient through params."""
        count, (residual, gradient, *mixed) = self.count - self._unaveraged, self._sums
        grad = [part / -count if at in self._reached else None for at, part in enumerate(mixed, 2)]
        return norm(residual) / count / (norm(self.target) or 1.0), gradient / count, grad


STANDALONE_PASSES, STANDALONE_BATCHES = 20, 500
"""Outside a trainer, v is refined for this many passes or batches, whichever is longer."""


class StochasticSolver(SecondOrder):
    """A solver that keeps v ≈ H⁻¹b between outer steps, and refines it one batch at a time."""

    needs_symmetry: ClassVar[bool] = True
    loop_bodies: ClassVar[tuple[LoopBody, ...]] = (_STEP_ON_BATCH,)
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

    def curvatures(self, solution: InnerSolution) -> Draw:
        problem, params = solution.problem, solution.params
        if problem.data is None:
            only = self.curvature_on(solution.objective, params, problem.hyper)
            return lambda: only
        return lambda: self.on_fresh_batch(problem, params)

    def step_v(
        self, richardson: Richardson, solution: InnerSolution, draw: Draw, memory: Memory
    ) -> None:
        richardson.step_on(draw())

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
        found, sizes = outer.on_next_batch(), BatchSizes(memory, "outer")
        _, weight = sizes.weigh(outer.latest_examples())
        sizes.save()
        return found._replace(
            cotangent=found.cotangent * weight, direct=scaled(found.direct, weight)
        )

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        problem = solution.problem
        if problem.data is None and problem.carried is None:
            shared = self.model_dump(include={"curvature", "damping", "compile"})
            found = resolve_solver({"name": "cg", **shared}).pull_back(solution, cotangent, memory)
            note = "With one batch and one outer step, conjugate gradients found v."
            return replace(found, solver=self.name, message=f"{note} {found.message}")
        draw = self.curvatures(solution)
        richardson = self.start_steps(problem, cotangent, current_spectrum(memory, draw), memory)
        budget = self.budget(problem)
        while richardson.count < budget and not richardson.diverged:
            self.step_v(richardson, solution, draw, memory)
        return self.finish_steps(problem, richardson, memory)

    def budget(self, problem: InnerProblem) -> int:
        if problem.carried is not None:
            return self.max_iter or self.steps_on_v(problem)
        batches = (problem.data and problem.data.length()) or 0
        return self.max_iter or max(STANDALONE_BATCHES, STANDALONE_PASSES * batches)

    def start_steps(
        self, problem: InnerProblem, target: Tensor, spectrum: Spectrum, memory: Memory
    ) -> Richardson:
        return Richardson(
            memory["v"] if "v" in memory else torch.zeros_like(target),
            target,
            problem.hyper,
            spectrum,
            damping=spectrum.damping if self.damping == "auto" else self.damping,
            step_for=lambda radius: self.step or self.stable_step(problem, radius),
            sizes=BatchSizes(memory, "inner"),
            unaveraged=0 if "v" in memory else self.budget(problem) // 2,  # v starts at zero
        )

    def finish_steps(
        self, problem: InnerProblem, richardson: Richardson, memory: Memory
    ) -> Pullback:
        checked_norm(richardson.v)
        memory["v"] = torch.zeros_like(richardson.v) if richardson.diverged else richardson.v
        richardson.sizes.save()
        memory["radius"] = torch.tensor(richardson.radius, dtype=torch.float64)
        memory["outer_steps"] = torch.tensor(int(memory.get("outer_steps", 0)) + 1)
        hvps = richardson.count + int(memory.pop("unreported", 0))  # the spectrum's products
        residual, gradient, grad = richardson.means()
        status, message = self._status(problem, richardson, residual)
        found = Pullback(
            grad,
            self.name,
            status,
            message,
            richardson.count,
            hvps,
            residual,
            gradient,
            curvature_scale=richardson.radius,
            warning=richardson.warning,
            damping=richardson.damping,
            is_estimate=problem.data is not None,
        )
        return self.with_curvature_noted(found, problem)

    def _status(
        self, problem: InnerProblem, richardson: Richardson, residual: float
    ) -> tuple[Status, str]:
        precision, exact = problem.layout.precision, self.is_noiseless or problem.data is None
        if richardson.diverged:
            limit = 2 / (richardson.radius + richardson.damping)
            return Status.DIVERGED, (
                f"v diverged and was reset: step={richardson.step:.3g} is above 2/λ_max = "
                f"{limit:.2g}. Leave `step` out to have it estimated."
            )
        if richardson.spectrum.is_indefinite(richardson.damping, precision):
            return Status.NEGATIVE_CURVATURE, negative_curvature("in a batch")
        if exact and residual <= 100 * default_tolerance(precision):
            return Status.CONVERGED, "The linear solve converged."
        if problem.carried is None:
            return Status.APPROXIMATE, (
                f"An estimate from {richardson.count} batches. For an exact one, use "
                '{"name": "cg", "whole_data": True}.'
            )
        return Status.APPROXIMATE, (
            "The linear solve goes on from one outer step to the next, so each gradient is an "
            "estimate: judge it by the outer loss over many steps."
        )
