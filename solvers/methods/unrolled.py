"""Backpropagation through the inner optimiser."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback, Solver
from solvers.derivatives.autodiff import vjp
from solvers.inner.descent import Descent, Iterate, solve_inner
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.linear import negative_curvature
from solvers.registry import register_solver
from solvers.report import Status
from solvers.unrolling import (
    CheckpointedRun,
    descent_of,
    has_own_steps,
    require_finite_through_torchopt,
    status_after,
    steps_at_solution,
)
from solvers.vectors import Gradients, add, norm

_FIRST_ORDER = (
    "First order: second derivatives were left out, so hyper acts only through the starting "
    "point, the optimiser's settings and the outer loss."
)
_REPLAY_DIFFERED = (
    "Replaying the steps did not repeat them, so this is not quite the gradient of the run that "
    "was made. Let the inner loss draw only from torch's global generator and keep no state "
    "of its own, call torch.use_deterministic_algorithms(True), or use unrolled without checkpoint."
)


@dataclass(frozen=True, kw_only=True)
class _UnrolledSolution(InnerSolution):
    differentiated: range = range(0)
    graph: tuple[Iterate, Iterate] | None = None
    """The first and the last iterate, if one graph holds all the differentiated steps."""
    replay: CheckpointedRun | None = None
    at_saddle: bool = False


@register_solver
class Unrolled(Solver):
    """Differentiate the inner optimiser's steps: exact for those steps, converged or not.

    Unlike the implicit solvers, it sees a starting point or a learning rate that depends on hyper.
    Memory grows with the number of steps unless `truncate` or `checkpoint` is set.
    """

    takes_inner_steps: ClassVar[bool] = True

    name: Literal["unrolled"] = "unrolled"
    truncate: PositiveInt | None = None
    """Differentiate only this many steps at the end of the run."""
    first_order: bool = False
    """Treat each inner gradient as a constant, as first-order MAML does."""
    checkpoint: bool = False
    """Hold one step's graph and 3·log₂(steps) optimiser states, and replay the steps between
    them. The gradient is the same."""
    memory_mb: PositiveFloat | None = None
    """Checkpoint within this many megabytes of states and batches. Less memory means more
    replaying. One step's graph comes on top."""

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if has_own_steps(problem):
            return self._unroll(problem, self.checkpoint or self.memory_mb is not None)
        if problem.path_depends_on_hyper:
            return _UnrolledSolution(**vars(solve_inner(problem)))
        solved = super().solve_inner(problem)
        at_solution, at_saddle = steps_at_solution(solved)
        unroll = self._unroll(replace(at_solution, record=None), checkpoint=True)
        return replace(unroll, steps=solved.steps, moments=solved.moments, at_saddle=at_saddle)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        assert isinstance(solution, _UnrolledSolution)
        problem, steps = solution.problem, solution.differentiated
        grad, at_start, repeats = self._backpropagate(solution, cotangent)
        if not steps.start:
            grad = add(grad, vjp([problem.start], problem.hyper, [at_start]))

        gradient, used, _ = solution.objective.gradient(solution.params, problem.hyper)
        leftover = 0.0 if at_start is None else norm(at_start if used is None else at_start * used)
        residual = leftover / (norm(cotangent) or 1.0)
        require_finite_through_torchopt(problem, grad, residual)
        status, message = status_after(len(steps), residual, truncated=steps.start > 0)
        if self.first_order or not repeats:
            status, message = Status.APPROXIMATE, _FIRST_ORDER if repeats else _REPLAY_DIFFERED
        if solution.at_saddle:
            status, message = Status.NEGATIVE_CURVATURE, negative_curvature("before unrolling")
        hvps = 0 if self.first_order else len(steps)
        found = Pullback(grad, self.name, status, message, len(steps), hvps, residual, gradient)
        warning = self._memory_warning(solution.replay) if repeats else _REPLAY_DIFFERED
        return replace(found, warning=warning)

    def _backpropagate(
        self, solution: _UnrolledSolution, cotangent: Tensor
    ) -> tuple[Gradients, Tensor | None, bool]:
        """Return the gradients by hyper and by the first params, and whether a replay matched."""
        hyper, repeats = solution.problem.hyper, True
        by_state: dict[str, Tensor | None] = {"params": cotangent}
        by_hyper: Gradients = [None] * len(hyper)

        def pull_through(before: Iterate, after: Iterate) -> None:
            nonlocal by_state, by_hyper
            inputs, outputs = before.vectors(), after.vectors()
            cotangents = [by_state.get(name) for name in outputs]
            pulled = vjp(list(outputs.values()), [*inputs.values(), *hyper], cotangents)
            by_state = dict(zip(inputs, pulled, strict=False))
            by_hyper = add(by_hyper, pulled[len(inputs) :])

        if solution.graph:
            pull_through(*solution.graph)
        if replay := solution.replay:
            with replay.recording.replaying():
                for done, (at, objective) in enumerate(replay.backwards(), 1):
                    before = at.as_leaves()
                    after = replay.descent.step(before, objective, self._order)
                    repeats &= replay.repeated(before, after)
                    pull_through(before, after)
                    del after  # otherwise two graphs would be alive at once
                    solution.problem.progress("backward pass", done, len(replay.steps))
        return by_hyper, by_state["params"], repeats

    def _unroll(self, problem: InnerProblem, checkpoint: bool) -> _UnrolledSolution:
        descent = descent_of(problem, self.name)
        at = Iterate(problem.start.detach(), problem.moments)
        if self.truncate:
            last = (problem.steps or math.inf) - self.truncate
            while at.steps < last and not descent.finished(at):
                at = descent.advance(at, until=last)
                problem.progress("training", at.steps, descent.budget)
            # If a tolerance ended the run, take `truncate` more steps to differentiate.
            steps = problem.steps or at.steps + self.truncate
            descent = Descent(replace(descent.problem, steps=steps), descent.optimizer)

        if checkpoint:
            replay = CheckpointedRun(descent, self.memory_mb)
            solved = replay.descent.solution(replay.run(at))
            return _UnrolledSolution(**vars(solved), differentiated=replay.steps, replay=replay)
        at = start = at.as_leaves()
        while not descent.finished(at):
            at = descent.advance(at, self._order)
            problem.progress("training", at.steps, descent.budget)
        solved, span = descent.solution(at), range(start.steps, at.steps)
        return _UnrolledSolution(**vars(solved), differentiated=span, graph=(start, at))

    @property
    def _order(self) -> int:
        return 1 if self.first_order else 2

    def _memory_warning(self, replay: CheckpointedRun | None) -> str:
        kept = replay.recording.kept_bytes / 1e6 if replay else 0
        if self.memory_mb is None or kept <= self.memory_mb:
            return ""
        return (
            f"The inner batches cannot be drawn again, so all {kept:.3g} MB of them were kept, "
            'beyond memory_mb. Give a list or a DataLoader of known length, or use "forward".'
        )
