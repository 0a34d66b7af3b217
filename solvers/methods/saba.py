"""SOBA with variance reduction."""

import random
from collections.abc import Sequence
from typing import ClassVar, Literal

import torch
from pydantic import PositiveFloat
from torch import Tensor

from solvers.base import Memory
from solvers.curvature.spectrum import checked_norm
from solvers.errors import ProblemError
from solvers.inner.decay import with_decay
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.outer import OuterGradient, OuterLevel
from solvers.registry import register_solver
from solvers.stochastic import Draw, Richardson, StochasticSolver, current_spectrum
from solvers.vectors import Gradients, Layout, norm, require_finite


@register_solver
class Saba(StochasticSolver):
    """`soba` with SAGA's variance reduction, which remembers each batch's last term.

    It converges linearly on a convex finite sum (Dagréou et al., 2022). It needs a list of batches,
    holds a few vectors for each, and moves params by its own steps, not the problem's optimiser.
    """

    is_noiseless: ClassVar[bool] = True

    name: Literal["saba"] = "saba"
    inner_step: PositiveFloat | None = None
    """The step size for params. If left out, it is estimated from a batch's curvature."""

    def stable_step(self, problem: InnerProblem, radius: float) -> float:
        shares = _shares(problem)
        return 1 / (3 * radius * len(shares) * max(shares))

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        shares, memory = _shares(problem), problem.carried
        if memory is None or not problem.can_take_single_steps:
            return super().solve_inner(problem)
        params, table = problem.start, _Table(memory, "gradient", shares)
        radius = current_spectrum(memory, lambda: self.on_fresh_batch(problem, params)).radius
        step = self.inner_step or self.stable_step(problem, radius or 1.0)
        steps = problem.steps or 1
        for _ in range(steps):
            index, data = table.pick(), problem.data
            batch = data.pick(index, True) if data else problem.next_objective(params)
            gradient = with_decay(batch, problem).gradient(params, problem.hyper).vector
            params = params.add(table.correct(index, gradient), alpha=-step)
        require_finite(norm(params), "The inner solution", "Lower inner_step, or leave it out.")
        return InnerSolution(problem, params, {}, steps, batch)

    def outer_gradient(
        self, solution: InnerSolution, outer: OuterLevel, memory: Memory
    ) -> OuterGradient:
        if solution.whole_outer or (shares := outer.shares()) is None:
            return outer.on_whole_data()
        table, size = _Table(memory, "cotangent", shares), len(solution.params)
        found = outer.on_batch(index := table.pick())
        hyper = Layout(solution.problem.hyper)
        term = torch.cat([found.cotangent, hyper.join(found.direct).to(found.cotangent)])
        corrected = table.correct(index, term)
        direct = _pieces(corrected[size:], hyper, found.direct)
        return found._replace(cotangent=corrected[:size], direct=direct)

    def step_v(
        self, richardson: Richardson, solution: InnerSolution, draw: Draw, memory: Memory
    ) -> None:
        problem = solution.problem
        if (data := problem.data) is None:
            return super().step_v(richardson, solution, draw, memory)
        shares, v = _shares(problem), richardson.v
        table, hyper = _Table(memory, "curvature", shares), Layout(problem.hyper)
        batch = with_decay(data.pick(index := table.pick(), False), problem)
        curvature = self.curvature_on(batch, solution.params, problem.hyper)
        product, own_mixed = curvature.undamped_and_mixed(v)
        gain = checked_norm(product) / (norm(v) or 1.0) * shares[index] / max(shares)
        term = torch.cat([product, curvature.gradient, hyper.join(own_mixed).to(v)])
        *terms, mixed = table.correct(index, term).split([len(v), len(v), sum(hyper.sizes)])
        return richardson.take([*terms, *_pieces(mixed, hyper, own_mixed)], gain, curvature.warning)


class _Table:
    """SAGA's table of each batch's last term and their sum, kept in the solver's memory."""

    def __init__(self, memory: Memory, name: str, shares: Sequence[float]) -> None:
        self._memory, self._name, self._shares = memory, name, shares

    def pick(self) -> int:
        """Pick a batch at random, the same on every rank and after a resume."""
        key = f"{self._name}.picks"
        self._memory[key] = picks = self._memory.get(key, torch.tensor(0)) + 1
        return random.Random(f"{key} {int(picks)}").randrange(len(self._shares))

    def correct(self, index: int, term: Tensor) -> Tensor:
        """Return an unbiased estimate of the mean term, whose noise fades as terms converge."""
        memory, name, count = self._memory, self._name, len(self._shares)
        weighted, zero = term * self._shares[index], torch.zeros_like(term)
        change = weighted - memory.get(f"{name}.{index}", zero)
        total = memory.get(f"{name}.total", zero)
        memory[f"{name}.{index}"], memory[f"{name}.total"] = weighted, total + change
        if index == 0:  # sum afresh now and then, so that rounding does not pile up
            terms = (memory.get(f"{name}.{other}", zero) for other in range(count))
            memory[f"{name}.total"] = sum(terms, zero)
        return total.add(change, alpha=count)


def _shares(problem: InnerProblem) -> Sequence[float]:
    if problem.data is None:
        return [1.0]
    if (shares := problem.data.shares()) is None:
        raise ProblemError(
            "saba remembers a term for each batch, so it needs a finite list of them and no "
            'curvature_data. Write inner_data=list(loader), or use solver="amigo" or "soba".'
        )
    return shares


def _pieces(vector: Tensor, layout: Layout, own: Gradients) -> Gradients:
    """Split a vector into hyper's shapes, with `None` for a tensor that no batch has used."""
    pairs = zip(layout.split(vector.to(layout.dtype)), own, strict=True)
    return [None if part is None and not piece.any() else piece for piece, part in pairs]
