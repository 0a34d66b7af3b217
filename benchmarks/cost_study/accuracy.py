"""Each solver's distance from the exact hypergradient, as its budget of products grows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

import bilevel
from cost_study.recording import agreement, in_float64, recorded, through_policy
from cost_study.reference import Reference

Row = dict[str, Any]

TASKS = ("cartpole-misaligned:ppo", "halfcheetah-4x:ppo")
BUDGETS = (1, 2, 4, 8, 16, 32, 64, 128)
HIDDEN = 24
"""The policy's width, which is small enough for a dense Hessian."""
PULL = 0.01
"""The weight of a proximal term: half the squared distance from the behaviour policy."""


def well_posed(task: str, hidden: int) -> Any:
    """Return PPO's problem on one rollout, with a proximal term that makes its minimum strict."""
    problem = in_float64(recorded(task, hidden=hidden))
    played = [value.detach().clone() for value in problem.params.parameters()]

    def inner(policy: Any, reward: Any, batch: Any) -> Tensor:
        pairs = zip(policy.parameters(), played, strict=True)
        distance = sum((now - then).square().sum() for now, then in pairs)
        return problem.inner(policy, reward, batch) + PULL / 2 * distance

    return replace(problem, inner=inner)


def measure(task: str, budgets: Sequence[int] = BUDGETS, hidden: int = HIDDEN) -> Row:
    problem = well_posed(task, hidden)
    reference, rows = Reference(problem), []
    for label, budget, posed, solver in _contenders(problem, reference, budgets):
        step = bilevel.hypergradient(posed, solver)
        cosine, error = agreement(through_policy(step), reference.gradient)
        row = {"label": label, "budget": budget, "hvps": step.report.hvps}
        rows.append(row | {"cosine": cosine, "error": error})
    return {
        "task": task,
        "params": len(reference.eigenvalues),
        "hyper": len(reference.gradient),
        "condition": (reference.eigenvalues[-1] / reference.eigenvalues[0]).item(),
        "reference_error": reference.error_by_differences(),
        "rows": rows,
    }


def _contenders(
    problem: Any, reference: Reference, budgets: Sequence[int]
) -> Iterator[tuple[str, int, Any, Any]]:
    """Implicit solvers start at the minimum, and `unrolled` at the behaviour policy."""
    fisher = replace(problem, params=reference.policy, inner_steps=0)
    solved, plain = (replace(each, curvature_loss=None) for each in (fisher, problem))
    step = 1 / reference.eigenvalues[-1].item()
    momentum = {"name": "sgd", "lr": step, "momentum": 0.9, "nesterov": True}
    yield "identity", 1, solved, "identity"
    for count in budgets:
        yield "neumann", count, solved, {"name": "neumann", "max_iter": count, "step": step}
        yield "cg", count, solved, {"name": "cg", "max_iter": count}
        yield "cg, Fisher", count, fisher, {"name": "cg", "max_iter": count, "damping": PULL}
        yield "unrolled, Adam", count, replace(plain, inner_steps=count), "unrolled"
        steps = replace(plain, inner_steps=count, inner_optimizer=momentum)
        yield "unrolled, momentum", count, steps, "unrolled"
