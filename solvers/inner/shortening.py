"""A short run that approximates a long one, for a multi-fidelity search."""

import math
from dataclasses import replace

from solvers.inner.plan import ByGroup
from solvers.inner.problem import InnerProblem
from solvers.vectors import Tensors


def shortened(problem: InnerProblem, stride: int) -> InnerProblem:
    """Take one step for every `stride`, through the whole schedule, at √stride times the rate.

    The total noise of the steps stays the same, so the two runs have similar best settings.
    """
    plan, faster = problem.plan, math.sqrt(stride)
    assert plan is not None
    assert problem.steps is not None

    def settings(hyper: Tensors, step: int) -> ByGroup:
        found = plan.settings(hyper, step * stride + stride // 2)
        lr = found["lr"]
        return found | {"lr": [faster * own for own in lr] if isinstance(lr, list) else faster * lr}

    return replace(problem, steps=problem.steps // stride, plan=replace(plan, settings=settings))
