"""The inner optimiser's weight decay as a term of the objective, for implicit solvers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from solvers.derivatives.autodiff import graph_nodes
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.inner.optimizers import FirstOrder
from solvers.inner.plan import Plan, clock
from solvers.inner.problem import InnerProblem
from solvers.inner.rules import Value, is_on, split_decay
from solvers.vectors import Gradients, Tensors

_Decays = Callable[[Tensors], list[Value | None]]
"""A function from hyper to each tensor's L2 coefficient, which is `None` if it is not trained."""


def with_decay(objective: Objective, problem: InnerProblem, steps: int | None = None) -> Objective:
    """Add the optimiser's L2 term as it is after `steps`, and hold untrained params fixed."""
    if not isinstance(problem.optimizer, FirstOrder):
        return objective
    if (plan := problem.plan) is None:
        found: list[Value | None] = [split_decay(problem.optimizer.values())[0]]
    else:
        step = _last_step(problem, steps)
        found = _decays(plan, problem.hyper, step)
        if any(not isinstance(decay, int | float) or decay != found[0] for decay in found):
            return _penalised(objective, lambda hyper: _decays(plan, hyper, step))
    return replace(objective, weight_decay=float(found[0])) if found[0] else objective


def unseen_settings(problem: InnerProblem, steps: int) -> list[str]:
    """Name the settings that `with_decay` ignores, though they are learned or move the optimum."""
    if (plan := problem.plan) is None:
        return []
    unseen = set()
    for step in {clock(problem.moments), _last_step(problem, steps)}:
        for values in _by_group(plan, problem.hyper, step).values():
            values["weight_decay"] = split_decay(values)[1]
            unseen |= {k for k, v in values.items() if isinstance(v, Tensor) and v.requires_grad}
            unseen |= {"maximize"} if values.get("maximize") else set()
    return sorted(unseen)


def _last_step(problem: InnerProblem, steps: int | None) -> int:
    steps = problem.steps if steps is None else steps
    return clock(problem.moments) + max((steps or 0) - 1, 0)


def _by_group(plan: Plan, hyper: Tensors, step: int) -> dict[int, dict[str, Value]]:
    settings = plan.settings(hyper, step).items()
    return {
        group: {name: own[group] if isinstance(own, list) else own for name, own in settings}
        for group in set(plan.groups)
        if group is not None
    }


def _decays(plan: Plan, hyper: Tensors, step: int) -> list[Value | None]:
    l2 = {group: split_decay(values)[0] for group, values in _by_group(plan, hyper, step).items()}
    return [None if group is None else l2[group] for group in plan.groups]


def _penalised(objective: Objective, decays: _Decays) -> Objective:
    def function(params: Tensors, hyper: Tensors) -> Any:
        weights = decays(hyper)
        # A graph node for each tensor shows which tensors this batch uses.
        own = [
            p.detach() if w is None else p.view_as(p) for p, w in zip(params, weights, strict=True)
        ]
        if objective.kind != "loss":
            sign = 1 if objective.kind == "update" else -1
            parts = zip(objective.function(params, hyper), params, weights, strict=True)
            return [None if w is None or v is None else v + sign * w * p for v, p, w in parts]
        loss: Tensor = objective.function(own, hyper)
        reached = set(graph_nodes([loss], stop=params))
        for piece, weight in zip(own, weights, strict=True):
            if weight is not None and is_on(weight) and piece.grad_fn in reached:
                loss = loss + weight / 2 * piece.square().sum()
        return loss

    curvature_loss = objective.curvature_loss and _penalised(objective.curvature_loss, decays)
    if not isinstance(objective, Streamed):
        return replace(objective, function=function, curvature_loss=curvature_loss)

    def mean(term: Callable[[Objective], Gradients], task: str) -> Gradients:
        return objective.mean(lambda batch: term(_penalised(batch, decays)), task)

    return replace(objective, function=function, curvature_loss=curvature_loss, mean=mean)
