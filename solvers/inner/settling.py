"""Steps to unroll where the user gave none: from a solution, until their derivative settles."""

import math
from dataclasses import replace

import torch

from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import ritz_values
from solvers.inner.descent import MAX_STEPS
from solvers.inner.optimizers import Sgd
from solvers.inner.problem import InnerProblem, InnerSolution
from solvers.vectors import default_tolerance


def descent_at(solved: InnerSolution) -> tuple[InnerProblem, bool]:
    """Return steps to unroll from a solution, and whether that solution is a saddle.

    They serve where the user gave no steps, and are tuned to the curvature so that their derivative
    converges to the implicit gradient.
    """
    problem, objective, precision = (
        solved.problem,
        solved.objective,
        solved.problem.layout.precision,
    )
    eigenvalues = ritz_values(
        Curvature(replace(objective, stand_in=None), solved.params, problem.hyper), products=40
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
    settling = replace(
        problem,
        start=solved.params,
        next_objective=lambda params: objective,
        optimizer=optimizer,
        steps=min(math.ceil(steps), MAX_STEPS),
        plan=None,
        moments={},
    )
    return settling, at_saddle
