"""A recipe's first outer step, which tunes it on short runs and trains only two whole ones."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from bilevel.binding.binding import Binding
from bilevel.line_search import Effort, Reruns
from bilevel.outer_step import Derivative, follows_the_steps
from bilevel.outer_update import OuterUpdate
from bilevel.problem import Problem
from bilevel.recipes.recipe import as_recipe
from bilevel.state import State
from solvers.errors import NoEffectError, NonFiniteError
from solvers.inner.rules import Moments
from solvers.vectors import Gradients

Differentiate = Callable[[State], tuple[Derivative, Gradients]]
"""Trains the state, and returns the derivative with the gradient to apply."""

_FEWEST_STEPS = 100
_STAGES = ((8, Effort(2)), (8, Effort(2)), (4, Effort(2, probes=12)), (2, Effort(2)))
"""The stride of each search's runs. Two gradients usually bring a run to where it is rough."""


def can_scout(problem: Problem, solver: str) -> bool:
    recipe = as_recipe(problem.inner_optimizer)
    is_long = (problem.inner_steps or 0) >= _FEWEST_STEPS
    is_one_run = problem.inner_start is None and not problem.tasks
    sees_steps = solver == "auto" or follows_the_steps(solver)
    return bool(recipe and recipe.settings) and is_long and is_one_run and sees_steps


def scout(
    binding: Binding, state: State, update: OuterUpdate, differentiate: Differentiate
) -> tuple[Derivative, Moments, float] | None:
    """Train `state`, and move its hyper to where short runs favour.

    Return the first short run's derivative with the whole run's loss, the search's moments and the
    gradient's norm. Short runs can mislead: unless a whole one gains too, nothing changes.
    """
    reruns, hyper = Reruns(binding, state), state.hyper
    moments: Moments = {}
    seen = []
    with contextlib.suppress(NonFiniteError, NoEffectError):
        trained, before = reruns.train(hyper)
        for stride, effort in _STAGES:
            short = replace(state.copy(), hyper=hyper, stride=stride)
            short_reruns = Reruns(binding, short)
            with reruns.rewound():
                derivative, gradients = differentiate(short)
            moments, grad_norm = update.apply(
                short, gradients, moments, derivative.loss, short_reruns, effort
            )
            hyper = short.hyper
            seen.append((derivative, grad_norm))
        if reruns.loss(hyper) < before.loss:
            state.params, state.moments = trained.params, trained.moments
            state.buffers, state.hyper = trained.buffers, hyper
            first, grad_norm = seen[0]
            note = f"{first.report.message} The gradient is that of a shortened run."
            first.report = replace(first.report, message=note)
            first.loss, first.metrics = before.loss, before.metrics
            return first, moments, grad_norm
    return None
