"""The outer loop, one step at a time."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.data.randomness import RandomStream
from bilevel.gradient import Hypergradient
from bilevel.line_search import LineSearchRule
from bilevel.outer_step import Derivative, OuterStep, autograd_on, dry_run
from bilevel.outer_update import OptimizerRule, OuterRule, OuterUpdate, UpdateRule, UserRule
from bilevel.problem import Problem
from bilevel.recipes.recipe import AnyOptimizer, Recipe, as_recipe
from bilevel.snapshot import Record, Snapshot
from bilevel.state import State
from solvers.errors import BilevelWarning, ConfigError
from solvers.inner.descent import solve_inner
from solvers.inner.optimizers import Adam, LineSearch, resolve_outer_optimizer
from solvers.registry import SolverSpec, resolve_solver
from solvers.vectors import Gradients

Callback = Callable[["Trainer", Record], object]
OuterOptimizer = AnyOptimizer | LineSearch | OuterRule


class Trainer:
    """Runs inner solve → outer batch → hypergradient → outer update → record.

    A step that fails leaves the trainer as it was.

    Args:
        problem: The problem to optimise. It is never changed.
        solver: The hypergradient solver: a name, a mapping with `name`, or a settings object.
        optimizer: How to update hyper. Give sgd, adam, adamw, rmsprop or adagrad: by name, as a
            `torch.optim` object over `problem.hyper`, or in a `Recipe`. Or give line_search, or an
            `OuterRule`. The default is Adam at 0.05, or line_search if the inner recipe has
            `settings` and every inner solve starts afresh.
        group_lr: Learning rates for parts of hyper, by dotted name, as in `{"net.head": 0.1}`.
            The longest match wins.
        warm_start: If true, each inner solve continues the last one, with its optimiser's state and
            schedule, and `unrolled` sees only the latest steps. If false, each solve starts from
            `problem.params`. `"auto"` means true, except under line_search and for a recipe with a
            scheduler or `settings`, since such a recipe describes one whole run.
        clip_grad_norm: A longer hypergradient is scaled down to this norm.
        project: A function that gets hyper after each update. It returns the allowed hyper to use
            instead, or changes its argument in place.
        transform_grad: A function that gets each `Hypergradient` and returns the gradient to apply.
        callbacks: Functions that get the trainer and the record after every step. Returning `True`
            sets `stop_requested`, which ends `optimize`.
        seed: Seeds the trainer's private copy of the torch, NumPy and Python global generators,
            from which the losses and data draw. By default the copy is not reseeded.
    """

    def __init__(
        self,
        problem: Problem,
        solver: SolverSpec = "auto",
        optimizer: OuterOptimizer | None = None,
        *,
        group_lr: Mapping[str, float] | None = None,
        warm_start: bool | Literal["auto"] = "auto",
        clip_grad_norm: float | None = None,
        project: Callable[[Any], Any] | None = None,
        transform_grad: Callable[[Hypergradient], Any] | None = None,
        callbacks: Iterable[Callback] = (),
        seed: int | None = None,
    ) -> None:
        if callable(callbacks):
            raise ConfigError("callbacks must be a list of functions: write callbacks=[function].")
        self.history: list[Record] = []
        """A record for each outer step so far."""
        self.stop_requested = False
        """Whether a callback has returned `True`."""
        self._solver = resolve_solver(solver)
        self._transform_grad = transform_grad
        self._callbacks = list(callbacks)
        self._random = RandomStream(seed)
        self._warned: set[str] = set()
        with autograd_on():
            self._binding = Binding(problem)
            self._binding.compile(self._solver.compile)
            self._state = self._binding.initial_state()
            optimizer = _default_optimizer(problem, warm_start) if optimizer is None else optimizer
            update = OuterUpdate(self._binding, clip_grad_norm, project)
            self._rule = _update_rule(optimizer, update, group_lr or {}, self._solver.name)
        self._outer_moments = self._rule.initial_moments
        warm = _starts_warm(problem, warm_start, self._rule.repeats_runs)
        self._cold_start = None if warm else self._state.copy()

    @property
    def hyper(self) -> Any:
        """A copy of the current hyper, shaped like the problem's."""
        with autograd_on():
            return self._binding.export_hyper(self._state)

    @property
    def params(self) -> Any:
        """A copy of the latest inner solution, which was found before the latest outer update."""
        with autograd_on():
            return self._binding.export_params(self._state)

    def step(self) -> Record:
        """Take one outer step."""
        is_first = not self.history
        with self._transaction() as state:
            hyper = self._binding.ranges.logged(state.hyper)
            if is_first:
                self._dry_run(state)
            # The inner solve, the outer batch and the hypergradient, and then the outer update.
            derivative, moments, grad_norm = self._rule.step(
                state, self._differentiate, self._outer_moments, is_first
            )
            for cause in derivative.warnings.keys() - self._warned:
                warnings.warn(derivative.warnings[cause], BilevelWarning, stacklevel=2)
        self._outer_moments = moments
        self._warned |= derivative.warnings.keys()
        report, metrics = derivative.report, derivative.metrics
        record = Record(len(self.history) + 1, derivative.loss, grad_norm, report, metrics, hyper)
        self.history.append(record)
        for callback in self._callbacks:
            self.stop_requested |= _is_true(callback(self, record))
        return record

    def fit_inner(self, steps: int | None = None) -> None:
        """Solve the inner problem at the current hyper, with `steps` in place of `inner_steps`."""
        if steps is not None and (not isinstance(steps, int) or steps < 0):
            raise ConfigError(f"steps must be a whole number from 0 up, not {steps!r}.")
        if steps == 0:
            return
        with self._transaction() as state:
            inner = self._binding.inner_problem(state)
            steps = inner.steps if steps is None else steps
            solution = solve_inner(replace(inner, steps=steps, curvature_objective=None))
            state.params, state.moments = solution.params, solution.moments

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of everything that later steps depend on, safe for `weights_only=True`."""
        random, positions = self._random.state_dict(), self._binding.data.state_dict()
        snapshot = Snapshot(
            self._state, self._outer_moments, positions, random, self._warned, self.history
        )
        return snapshot.to_dict(self._binding.hyper.names)

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Continue from `state_dict()` of a trainer that was built in the same way."""
        with autograd_on():
            snapshot = Snapshot.from_dict(saved, self._binding.hyper.names, like=self._state)
        random, positions = RandomStream(None), self._binding.data.state_dict()
        try:
            random.load_state_dict(snapshot.random)
            with random.active():  # activating fails if the saved generator states are invalid
                self._binding.data.load_state_dict(snapshot.data)
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            self._binding.data.load_state_dict(positions)
            raise ConfigError(
                f"The saved state does not fit this problem's data or generators ({error!r}). "
                "Build the trainer as it was built when the state was saved."
            ) from error
        self._random = random
        self._state, self._outer_moments = snapshot.state, snapshot.outer_moments
        self.history, self._warned, self.stop_requested = snapshot.history, snapshot.warned, False

    def _dry_run(self, state: State) -> None:
        data = self._binding.data
        # The dry run draws batches ahead, which a repeat of the first run would not see.
        with data.replaying(data.mark()) if self._rule.repeats_runs else contextlib.nullcontext():
            dry_run(self._binding, state)

    def _differentiate(self, state: State, whole_outer: bool) -> tuple[Derivative, Gradients]:
        """Solve the inner problem, draw the outer batch, and take the hypergradient."""
        step = OuterStep(self._binding, self._solver, state, warm_start=self._cold_start is None)
        derivative = step.differentiate(whole_outer)
        if self._transform_grad is None:
            return derivative, derivative.total
        given = self._transform_grad(Hypergradient(step, derivative))
        return derivative, self._binding.hyper.gather_tensors(given, "transform_grad", state.hyper)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[State]:
        """Work on a copy of the state, and adopt it only if nothing goes wrong."""
        state = self._state.copy()
        if self._cold_start is not None:
            state.params, state.moments = self._cold_start.params, self._cold_start.moments
            state.buffers = state.buffers._replace(params=self._cold_start.buffers.params)
        # A mark would also copy the global generators, which `active` already puts back.
        positions = self._binding.data.state_dict()
        try:
            with self._random.active(), autograd_on():
                yield state
        except BaseException:
            self._binding.data.load_state_dict(positions)
            raise
        self._state = state


def _default_optimizer(problem: Problem, warm_start: bool | str) -> OuterOptimizer:
    recipe = as_recipe(problem.inner_optimizer)
    tunes_a_run = recipe and recipe.settings and problem.inner_steps and not problem.tasks
    afresh = warm_start == "auto" or not warm_start
    return "line_search" if tunes_a_run and afresh else Adam(lr=0.05)


def _update_rule(
    optimizer: OuterOptimizer, update: OuterUpdate, group_lr: Mapping[str, float], solver: str
) -> UpdateRule:
    if isinstance(optimizer, type) and issubclass(optimizer, OuterRule):
        raise ConfigError(f"optimizer is a class. Give an instance: {optimizer.__name__}().")
    if isinstance(optimizer, OuterRule):
        if group_lr:
            raise ConfigError(
                "group_lr has no effect on an OuterRule, which chooses its own steps. Leave "
                "group_lr out, and apply the rates in the rule's update."
            )
        return UserRule(update, optimizer)
    if (recipe := as_recipe(optimizer)) is None:
        settings = resolve_outer_optimizer(optimizer)  # type: ignore[arg-type]
        if isinstance(settings, LineSearch):
            return LineSearchRule(update, settings, group_lr, solver)
        return OptimizerRule(update, Recipe(settings), group_lr)
    if group_lr:
        raise ConfigError(
            "group_lr would override the rates of a torch.optim object or a Recipe. Give the "
            "optimiser a group for each part of hyper."
        )
    if recipe.accumulate != 1:
        raise ConfigError("The outer optimizer cannot accumulate. Use larger outer batches.")
    if recipe.settings is None:
        recipe.warn_of_lost_scheduler(None)
    return OptimizerRule(update, recipe, {})


def _starts_warm(problem: Problem, given: bool | str, searches: bool) -> bool:
    if searches and problem.inner_steps == 0:
        raise ConfigError("line_search trains anew for each trial, so inner_steps cannot be 0.")
    if given == "auto":
        recipe = as_recipe(problem.inner_optimizer)
        return not (searches or (recipe and (recipe.scheduler or recipe.settings)))
    if isinstance(given, str):
        raise ConfigError(f'warm_start must be True, False or "auto", not {given!r}.')
    if given and searches:
        raise ConfigError(
            "line_search compares runs from the problem's own params. Leave warm_start out, or "
            'use another optimizer, such as "adam".'
        )
    return given


def _is_true(answer: object) -> bool:
    """Accept only a boolean, as a lambda callback may return whatever its logger returned."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer)
    return isinstance(answer, bool | np.bool_) and bool(answer)
