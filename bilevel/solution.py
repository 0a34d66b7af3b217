"""The inner solution as a node in the caller's own autograd graph."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.outer_step import OuterStep, autograd_on
from bilevel.problem import Problem
from solvers.derivatives.autodiff import graph_leaves
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.errors import BilevelWarning, ProblemError
from solvers.inner.problem import InnerSolution
from solvers.registry import SolverSpec, resolve_solver
from solvers.report import Report
from solvers.vectors import Gradients


def solve(
    problem: Problem,
    solver: SolverSpec = "auto",
    *,
    on_report: Callable[[Report], object] | None = None,
) -> Any:
    """The inner solution, shaped like params and differentiable, once, in `problem.hyper`.

    `problem.outer` is not used: compute any loss from the result and call `backward()`. The solver
    runs at that point, and `on_report` then gets its report.
    """
    solver = resolve_solver(solver)
    with autograd_on():
        binding = Binding(problem)
        step = OuterStep(binding, solver, binding.initial_state())
        _warn_of_captured_tensors(step.solution, binding)

    def backward(cotangent: Tensor) -> Gradients:
        step.state.memory.clear()  # each backward pass stands alone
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
    """In the caller's graph, a tensor that the inner loss captured seems to get a gradient."""
    objective = solution.objective
    if objective.kind != "loss":
        return
    params, hyper = objective.layout.leaves(solution.params), solution.problem.hyper
    # The guards speak of the originals.
    known = set(map(id, (*params, *hyper, *binding.params.tensors, *binding.hyper.tensors)))
    captured: list[Tensor] = []

    def search(batch: Objective) -> Gradients:
        reached = graph_leaves([batch.function(params, hyper)])
        if not captured and (others := [leaf for leaf in reached if id(leaf) not in known]):
            # A leaf that the loss makes itself is another in each call.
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
