"""One hypergradient, in the user's own shapes."""

import functools
import warnings
from typing import Any

import torch

from bilevel.binding.binding import Binding
from bilevel.outer_step import Derivative, OuterStep, autograd_on, dry_run
from bilevel.problem import Problem
from solvers.errors import BilevelWarning
from solvers.registry import SolverSpec, resolve_solver
from solvers.report import Report
from solvers.vectors import Gradients


class Hypergradient:
    """The gradient of the outer loss by hyper, where it was taken, and how far to trust it."""

    report: Report
    """How far to trust `grad`."""
    outer_loss: float
    """At the inner solution."""
    metrics: dict[str, float]
    """What the outer loss returned beside its value."""

    def __init__(self, step: OuterStep, derivative: Derivative) -> None:
        self.report = derivative.report
        self.outer_loss, self.metrics = derivative.loss, derivative.metrics
        self._binding, self._state = step.binding, step.state.copy()
        self._total, self._direct = derivative.total, derivative.direct

    @functools.cached_property
    def grad(self) -> Any:
        """Shaped like hyper. For a module, a dict by parameter name."""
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
        # Autograd may hand out one tensor twice, or an expanded view. Users get their own.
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
