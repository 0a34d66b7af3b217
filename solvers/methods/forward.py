"""Forward-mode unrolling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import torch
from pydantic import PositiveInt
from torch import Tensor

from solvers.base import Memory, Pullback, Solver
from solvers.derivatives.autodiff import graph_nodes, vjp, watch_custom_functions
from solvers.derivatives.objective import Objective
from solvers.errors import ProblemError, SecondDerivativeError
from solvers.inner.descent import Iterate
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.methods.unrolled import Unrolled
from solvers.registry import register_solver
from solvers.unrolling import (
    descent_of,
    has_own_steps,
    require_finite_through_torchopt,
    status_after,
)
from solvers.vectors import Gradients, Tensors, dot, norm, random_like

_SPARSE_CONSTRUCTORS = ("SparseCooTensor", "SparseCompressedTensor")
_ACCELERATED_ADAM = "UpdatesOpBackward"


class NoForwardModeError(ProblemError):
    """A step's Jacobian cannot be transposed by autograd."""


class Tangent(NamedTuple):
    """A direction of change in the state and in hyper. A missing or `None` part does not change."""

    state: dict[str, Tensor | None]
    hyper: Gradients


@dataclass(frozen=True, kw_only=True)
class _ForwardSolution(InnerSolution):
    by_hyper: list[Tensor | None]
    """The derivative of params by each entry of hyper."""
    by_start: Tensor | None
    """The derivative of params along one random change of the start. It is small once converged."""


@register_solver
class Forward(Solver):
    """Carry d params / d hyper along with the steps (Franceschi et al., 2017).

    The gradient equals that of `unrolled`. No step or batch is kept, so memory does not grow with
    the steps, but time and memory grow with the entries of hyper. If the problem has no inner steps
    of its own, `unrolled` runs instead.
    """

    takes_inner_steps: ClassVar[bool] = True

    name: Literal["forward"] = "forward"
    max_size: PositiveInt = 100
    """Refuse a hyper with more entries than this."""

    def solve_inner(self, problem: InnerProblem) -> InnerSolution:
        if not has_own_steps(problem):
            return Unrolled().solve_inner(problem)
        hyper = problem.hyper
        if (size := sum(part.numel() for part in hyper)) > self.max_size:
            raise ProblemError(
                f"forward pays for each entry of hyper at each step, and {size:,} entries are more "
                f'than max_size={self.max_size}. Use {{"name": "unrolled", "checkpoint": True}}, '
                "which gives the same gradient, or raise max_size."
            )
        descent = descent_of(problem, self.name)
        at = Iterate(problem.start.detach(), problem.moments)
        tangents = [
            Tangent({}, [unit.view_as(part) if part is other else None for other in hyper])
            for part in hyper
            for unit in torch.eye(part.numel(), dtype=part.dtype, device=part.device)
        ]
        tangents = _push_forward({}, {"params": problem.start}, hyper, tangents)
        tangents.append(Tangent({"params": random_like(at.params)}, [None] * len(hyper)))
        while not descent.finished(at):
            before = at.as_leaves()
            at = descent.step(before, _eager(descent.draw(at.params)), order=2)
            tangents = _push_forward(before.vectors(), at.vectors(), hyper, tangents)
            assert at.gradient is not None
            at = at.as_leaves()._replace(gradient=at.gradient.detach())
            problem.progress("forward mode", at.steps, descent.budget)
        *by_hyper, by_start = (tangent.state["params"] for tangent in tangents)
        return _ForwardSolution(**vars(descent.solution(at)), by_hyper=by_hyper, by_start=by_start)

    def pull_back(self, solution: InnerSolution, cotangent: Tensor, memory: Memory) -> Pullback:
        if not isinstance(solution, _ForwardSolution):
            found = Unrolled().pull_back(solution, cotangent, memory)
            return replace(found, message=f"forward had no steps to follow. {found.message}")
        hyper, steps = solution.problem.hyper, solution.steps
        gradient, used, _ = solution.objective.gradient(solution.params, hyper)
        residual = 0.0
        if (left := solution.by_start) is not None:
            left = left if used is None else left * used
            # `along` estimates unrolled's residual, but unlike the norm it can be small by chance.
            along = abs(dot(cotangent, left)) / (norm(cotangent) or 1.0)
            residual = max(along, norm(left) / len(left) ** 0.5)
        grad = _by_part(hyper, solution.by_hyper, cotangent)
        require_finite_through_torchopt(solution.problem, grad, residual)
        hvps = steps * (len(solution.by_hyper) + 2)
        return Pullback(
            grad, self.name, *status_after(steps, residual), steps, hvps, residual, gradient
        )


def _eager(objective: Objective) -> Objective:
    """Turn compiling off, since a compiled backward pass cannot be differentiated again."""
    if objective.compiler is None:
        return objective
    objective.compiler.fall_back("the steps of forward are not compiled")
    return replace(objective, compiler=None)


def _by_part(hyper: Tensors, columns: Sequence[Tensor | None], cotangent: Tensor) -> Gradients:
    grad: list[Tensor | None] = []
    for part in hyper:
        own, columns = columns[: part.numel()], columns[part.numel() :]
        entries = [cotangent @ column for column in own if column is not None]
        grad.append(torch.stack(entries).to(part).view_as(part) if entries else None)
    return grad


def _push_forward(
    before: dict[str, Tensor], after: dict[str, Tensor], hyper: Tensors, tangents: Sequence[Tangent]
) -> list[Tangent]:
    """Map tangents of hyper and of the leaves `before` to tangents of `after`.

    Jᵀu is linear in u, so its derivative by u is J. This needs only reverse mode, so it also serves
    layers, custom functions and sums over ranks that have no forward mode.
    """
    outputs = list(after.values())
    nodes = graph_nodes(outputs)
    watch_custom_functions(nodes)
    names = {node.name() for node in nodes}
    if _ACCELERATED_ADAM in names:
        raise NoForwardModeError(
            "forward cannot follow torchopt's accelerated Adam, whose backward pass is not "
            'differentiable. Leave use_accelerated_op out, or use solver="unrolled".'
        )
    if any(name.startswith(_SPARSE_CONSTRUCTORS) for name in names):
        raise NoForwardModeError(
            "forward cannot follow the values of a sparse tensor, as torch's backward pass to them "
            'is not differentiable. Use solver="unrolled", or a dense tensor.'
        )
    seeds = [torch.ones_like(output, requires_grad=True) for output in outputs]
    try:
        pulled = vjp(outputs, [*before.values(), *hyper], seeds, create_graph=True)
    except SecondDerivativeError as error:
        raise NoForwardModeError(
            f"forward must differentiate each backward pass once more than unrolled does, and "
            f'cannot. {str(error).partition(". ")[0]}. Try solver="unrolled".'
        ) from error

    def push(tangent: Tangent) -> Tangent:
        moves = [*map(tangent.state.get, before), *tangent.hyper]
        pushed = vjp(pulled, seeds, moves)
        return Tangent(dict(zip(after, pushed, strict=True)), tangent.hyper)

    return [push(tangent) for tangent in tangents]
