"""A run of steps to differentiate: which steps to take, and how to replay them from checkpoints."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from solvers.base import INNER_TOLERANCE
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import ritz_values
from solvers.derivatives.objective import Objective
from solvers.errors import ConfigError, NonFiniteError, ProblemError
from solvers.inner.descent import MAX_STEPS, Descent, Iterate, with_first_order
from solvers.inner.optimizers import FirstOrder, Sgd
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.inner.recording import BatchRecording
from solvers.report import Status
from solvers.vectors import Gradients, default_tolerance, norm

_EXPLOSION = 1e4
_MARK_BYTES = 40_000
"""The size of one mark of the data, which is mostly the states of the global random generators."""


def has_own_steps(problem: InnerProblem) -> bool:
    """Whether to differentiate the problem's own steps, and not steps chosen at its solution."""
    return problem.steps != 0 and bool(
        problem.optimizer or problem.stochastic or problem.path_depends_on_hyper
    )


def descent_of(problem: InnerProblem, solver: str) -> Descent:
    # The report needs only the last batch, so none is drawn for the curvature.
    problem = with_first_order(replace(problem, curvature_objective=None))
    if not isinstance(problem.optimizer, FirstOrder):
        raise ProblemError(
            f"{solver} cannot differentiate through lbfgs or your own function. Set "
            'inner_optimizer to a first-order optimiser, such as sgd or adam, or use solver="cg".'
        )
    return Descent(problem, problem.optimizer)


def require_finite_through_torchopt(
    problem: InnerProblem, grad: Gradients, residual: float
) -> None:
    """Raise if a gradient through torchopt is not finite, and suggest `eps_root` as the remedy."""
    if not (problem.plan and problem.plan.torchopt):
        return
    if math.isnan(residual) or not all(part is None or part.isfinite().all() for part in grad):
        raise NonFiniteError(
            "The derivative of the torchopt optimiser's steps is not finite. Its square root has "
            "none where an entry of the inner gradient is exactly zero: give adam or adamw "
            'eps_root=1e-12, or use the built-in "adam", "rmsprop" or "adagrad", which need no '
            "eps_root. Otherwise lower the inner learning rate."
        )


def status_after(count: int, residual: float, truncated: bool = False) -> tuple[Status, str]:
    """Return the status. `residual` is how much of a change at the first step reaches the last."""
    if residual > _EXPLOSION:
        return Status.DIVERGED, (
            f"The gradient grew {residual:.0e}-fold on its way through {count} steps, so it says "
            "little about any step of useful size. Lower the inner learning rate, set unrolled's "
            'truncate, or use solver="cg".'
        )
    if residual <= INNER_TOLERANCE:
        return Status.CONVERGED, f"Differentiated {count} steps, enough to forget their start."
    if truncated:
        return Status.APPROXIMATE, (
            f"Truncated to the last {count} steps, with {residual:.2g} of the outer gradient "
            "left over. Raise truncate for a more exact gradient."
        )
    return Status.MAX_ITER, (
        f"Exact for the budget of {count} steps, whose result still depends on their start."
    )


def steps_at_solution(solved: InnerSolution) -> tuple[InnerProblem, bool]:
    """Return steps to unroll from a solution, and whether that solution is a saddle.

    They serve where the user gave no steps, and are tuned to the curvature so that their derivative
    converges to the implicit gradient.
    """
    problem, objective = solved.problem, solved.objective
    precision = problem.layout.precision
    eigenvalues = ritz_values(
        Curvature(replace(objective, curvature_loss=None), solved.params, problem.hyper),
        products=40,
    )
    lowest, largest = eigenvalues[0].item(), eigenvalues.abs().max().item() or 1.0
    # Exactly flat directions carry no gradient, so they need not be waited for.
    rounding = 10 * torch.finfo(precision).eps * largest
    condition = 2 * largest / min(eigenvalues[eigenvalues > rounding].tolist(), default=largest)
    e_folds = -1.2 * math.log(default_tolerance(precision))

    if at_saddle := lowest < -10 * rounding:
        # The derivative grows for ever, so stop while that growth is still small.
        optimizer, steps = Sgd(lr=0.9 / largest), largest / -lowest
    elif problem.kind == "loss":
        timescale = min(math.sqrt(condition), 200)
        momentum = (timescale - 1) / (timescale + 1)
        optimizer = Sgd(lr=0.9 / largest, momentum=momentum, nesterov=True)
        steps = timescale * e_folds
    else:
        optimizer = Sgd(lr=1.0 if problem.kind == "fixed_point" else 0.5 / largest)
        steps = 10 * condition * e_folds
    at_solution = replace(
        problem,
        start=solved.params,
        next_objective=lambda params: objective,
        optimizer=optimizer,
        steps=min(math.ceil(steps), MAX_STEPS),
        plan=None,
        moments={},
    )
    return at_solution, at_saddle


class _Checkpoint(NamedTuple):
    """A saved state with its batch, so that its step can be reversed without a seek in the data."""

    at: Iterate
    objective: Objective
    mark_after: Any


class CheckpointedRun:
    """A run that keeps a few of its states, and replays from them to give its steps in reverse."""

    def __init__(self, descent: Descent, memory_mb: float | None) -> None:
        problem = descent.problem
        self.recording = (
            problem.record() if problem.record else BatchRecording(problem.next_objective)
        )
        recorded = replace(problem, next_objective=self.recording.next_objective)
        self.descent = Descent(recorded, descent.optimizer)
        self._memory_mb, self._slots = memory_mb, 1
        self._stretch = 0
        """The most steps in a row whose batches may be held while they are reversed."""
        self._kept: list[_Checkpoint] = []
        self._grad_norms, self._largest_norm = array("d"), 0.0
        self.steps = range(0)

    def run(self, at: Iterate) -> Iterate:
        """Take the steps for the first time."""
        descent, first, keep = self.descent, at.steps, {at.steps}
        while not descent.finished(at):
            objective = descent.draw(at.params)
            before, at = at, descent.step(at, objective)
            if before.steps == first:
                self._slots, self._stretch = self._share_memory(at, descent.budget - first)
                keep |= stops(first, descent.budget, self._slots)
            if before.steps in keep:
                self._keep(before, objective)
            self._grad_norms.append(_grad_norm(at))
            descent.problem.progress("training", at.steps, descent.budget)
        self.steps, self._largest_norm = range(first, at.steps), max(self._grad_norms, default=0.0)
        return at

    def backwards(self) -> Iterator[tuple[Iterate, Objective]]:
        """Yield each step's start and objective, last first. Use inside `recording.replaying()`."""
        # Make a new `Descent`, because the first still holds the solution's objective.
        descent = Descent(self.descent.problem, self.descent.optimizer)
        for step in reversed(self.steps):
            at, objective, mark = self._kept[-1]
            if at.steps < step:
                yield self._replay(descent, at, objective, mark, step)
                continue
            if len(self._kept) > 1:  # the first state stays, for another pull-back
                self._kept.pop()
            yield at, objective

    def repeated(self, before: Iterate, after: Iterate) -> bool:
        """Whether a replayed step had the same gradient norm as the original, up to rounding."""
        first_time = self._grad_norms[after.steps - 1 - self.steps.start]
        if abs(_grad_norm(after) - first_time) <= 0.05 * first_time + 1e-3 * self._largest_norm:
            return True
        # At a solution the gradient is all rounding, which differs between kernels.
        rounding = 100 * torch.finfo(self.descent.problem.layout.precision).eps
        start = before.params.detach()
        return norm(after.params.detach() - start) <= rounding * norm(start)

    def _replay(
        self, descent: Descent, at: Iterate, objective: Objective, mark: Any, step: int
    ) -> tuple[Iterate, Objective]:
        keep = stops(at.steps, step + 1, self._slots - len(self._kept) + 1)
        self.recording.seek(mark, hold=step - at.steps <= self._stretch)
        while at.steps < step:
            before, at = at, descent.step(at, objective)
            if before.steps in keep:
                self._keep(before, objective)
            objective = descent.draw(at.params)
        return at, objective

    def _keep(self, at: Iterate, objective: Objective) -> None:
        self._kept.append(_Checkpoint(at._replace(gradient=None), objective, self.recording.mark()))

    def _share_memory(self, at: Iterate, steps: int) -> tuple[int, int]:
        """Return how many states to keep, and how many steps' batches to hold."""
        recording, stretch = self.recording, 0
        if self._memory_mb is None:
            return default_slots(steps), steps // 5 if recording.seeks_slowly else 0
        memory, batch = int(self._memory_mb * 1e6), recording.drawn_bytes()
        slot = sum(tensor.nbytes for tensor in (at.params, *at.moments.values())) + _MARK_BYTES
        if 0 < batch * steps <= memory // 2 and memory // 2 >= 2 * slot:
            memory = recording.allowance = memory // 2
        else:
            slot, recording.allowance = slot + batch, 0
            if recording.seeks_slowly and memory // 2 >= 2 * slot:
                memory //= 2
                stretch = memory // batch
        if memory < 2 * slot:
            raise ConfigError(
                f"memory_mb: {self._memory_mb:g} MB does not hold two states of this run, each "
                f"of {slot / 1e6:.3g} MB. Raise it, or leave it out."
            )
        return min(memory // slot, steps), stretch


def _grad_norm(after: Iterate) -> float:
    assert after.gradient is not None
    return norm(after.gradient.detach())


def default_slots(steps: int) -> int:
    """Return how many states to keep. Up to 350 steps are replayed once, and 10,000 twice."""
    return max(math.ceil(3 * math.log2(steps)), 2)


def stops(start: int, end: int, slots: int) -> set[int]:
    """Return the steps at which to keep a state, on the way from `start` to `end - 1`.

    Step `end - 1` is the next to reverse, and needs no slot. The state at `start` takes one.
    This schedule repeats the fewest steps (Griewank, 1992).
    """
    found = set()
    while slots > 1 and end - start > 2:
        length, sweeps = end - start, 1
        while _reach(slots, sweeps) < length:
            sweeps += 1
        start += min(_reach(slots, sweeps - 1), length - _reach(slots - 1, sweeps - 1))
        slots -= 1
        found.add(start)
    return found - {end - 1}


def _reach(slots: int, sweeps: int) -> int:
    """Return the longest run that can be reversed if no step is taken more than `sweeps` times."""
    return math.comb(slots + sweeps, slots)
