"""`hypergradient` and `solve`: one inner solve and its derivative, without an outer loop."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.outer_step import Derivative, OuterStep, autograd_on, dry_run
from bilevel.problem import Problem
from solvers.derivatives.autodiff import graph_leaves
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.errors import BilevelWarning, ProblemError
from solvers.inner.problem import InnerSolution
from solvers.registry import SolverSpec, resolve_solver
from solvers.report import Report
from solvers.vectors import Gradients


class Hypergradient:
    """The gradient of the outer loss by hyper, where it was taken, and how far to trust it."""

    report: Report
    """How far to trust `grad`."""
    outer_loss: float
    """The outer loss at the inner solution."""
    metrics: dict[str, float]
    """The metrics that the outer loss returned beside its value."""

    def __init__(self, step: OuterStep, derivative: Derivative) -> None:
        self.report = derivative.report
        self.outer_loss, self.metrics = derivative.loss, derivative.metrics
        self._binding, self._state = step.binding, step.state.copy()
        self._total, self._direct = derivative.total, derivative.direct

    @functools.cached_property
    def grad(self) -> Any:
        """The gradient, shaped like hyper. A module becomes a dict by parameter name."""
        return self._like_hyper(self._total)

    @functools.cached_property
    def direct_grad(self) -> Any:
        """The part of `grad` that does not flow through params."""
        return self._like_hyper(self._direct)

    @functools.cached_property
    def params(self) -> Any:
        """The inner solution, as a copy shaped like the problem's params."""
        with autograd_on():
            return self._binding.export_params(self._state)

    def __repr__(self) -> str:
        return f"Hypergradient(outer_loss={self.outer_loss:.6g}, report={str(self.report)!r})"

    def _like_hyper(self, gradients: Gradients) -> Any:
        pairs = zip(gradients, self._state.hyper, strict=True)
        # Autograd may hand out one tensor twice, or an expanded view. Users get separate copies.
        own = [torch.zeros_like(h) if g is None else g.clone() for g, h in pairs]
        return self._binding.hyper.by_name(own)


def hypergradient(problem: Problem, solver: SolverSpec = "auto") -> Hypergradient:
    """Solve the inner problem from `problem.params`, and differentiate the outer loss by hyper."""
    solver = resolve_solver(solver)
    with autograd_on():
        binding = Binding(problem)
        state = binding.initial_state()
        dry_run(binding, state)
        step = OuterStep(binding, solver, state)
        derivative = step.differentiate()
    for message in derivative.warnings.values():
        warnings.warn(message, BilevelWarning, stacklevel=2)
    return Hypergradient(step, derivative)


def solve(
    problem: Problem,
    solver: SolverSpec = "auto",
    *,
    on_report: Callable[[Report], object] | None = None,
) -> Any:
    """Return the inner solution, shaped like params, with a first derivative by `problem.hyper`.

    `problem.outer` is not used: compute any loss from the result and call `backward()`. The solver
    runs at that point, and `on_report` then gets its report.
    """
    solver = resolve_solver(solver)
    with autograd_on():
        binding = Binding(problem)
        step = OuterStep(binding, solver, binding.initial_state())
        if problem.guards:
            _warn_of_captured_tensors(step.solution, binding)

    def backward(cotangent: Tensor) -> Gradients:
        step.state.memory.clear()  # so that a second backward pass gives the same result
        with autograd_on():
            derivative = step.pull_back(
                cotangent, [None] * len(step.state.hyper), time.perf_counter()
            )
        for message in derivative.warnings.values():
            warnings.warn(message, BilevelWarning, stacklevel=2)
        if on_report is not None:
            on_report(derivative.report)
        return derivative.total

    params = _Solution.apply(step.solution.params, backward, *binding.hyper.tensors)
    pieces = [piece.clone() for piece in binding.layout.split(params)]
    if problem.tasks:
        return binding.params.by_name(pieces)
    return binding.params.build(pieces, step.state.buffers.params)


class _Solution(torch.autograd.Function):
    """Puts the solved params into the caller's graph, with the solver as their backward pass."""

    @staticmethod
    def forward(ctx: Any, params: Tensor, backward: Any, *hyper: Tensor) -> Tensor:
        ctx.pull_back = backward
        return params.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise ProblemError(
                "The result of bilevel.solve cannot be differentiated twice. Leave out "
                "create_graph=True, or take finite differences of the first derivative."
            )
        return None, None, *ctx.pull_back(cotangent)


def _warn_of_captured_tensors(solution: InnerSolution, binding: Binding) -> None:
    """Warn if the inner loss closes over a tensor for which the caller may expect a gradient."""
    objective = solution.objective
    if objective.kind != "loss":
        return
    params, hyper = objective.layout.leaves(solution.params), solution.problem.hyper
    # The guards already report a loss that uses the original params or hyper.
    known = set(map(id, (*params, *hyper, *binding.params.tensors, *binding.hyper.tensors)))
    captured: list[Tensor] = []

    def search(batch: Objective) -> Gradients:
        reached = graph_leaves([batch.function(params, hyper)])
        if not captured and (others := [leaf for leaf in reached if id(leaf) not in known]):
            # A leaf that the loss makes itself is a new tensor in each call.
            again = {id(leaf): leaf for leaf in graph_leaves([batch.function(params, hyper)])}
            captured.extend(leaf for leaf in others if id(leaf) in again)
        return []

    if isinstance(objective, Streamed):
        objective.mean(search, "search for captured tensors")
    else:
        search(objective)
    if captured:
        warnings.warn(
            f"The inner loss uses a tensor of shape {tuple(captured[0].shape)} that requires grad "
            "but did not come through its arguments, so no gradient will reach it through the "
            "solution. Make it part of hyper, or detach it.",
            BilevelWarning,
            stacklevel=3,
        )
