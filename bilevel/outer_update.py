"""The outer update: clip the hypergradient, move hyper by a rule, and project the result."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.outer_step import Derivative
from bilevel.ranges import parts_holding
from bilevel.recipes.reading import RecipeSnapshot
from bilevel.recipes.recipe import Recipe
from bilevel.state import State
from solvers.errors import ConfigError, ProblemError
from solvers.inner.plan import clock
from solvers.inner.rules import Moments, carries_gradient
from solvers.settings import nearest
from solvers.vectors import Gradients, Layout, Tensors, norm, require_finite

_MEMORY = "rule."
"""This prefix keeps an `OuterRule`'s memory apart from an optimiser's state in a saved trainer."""


class OuterRule(ABC):
    """Subclass this to update hyper in your own way, and give an instance as `optimizer`."""

    @abstractmethod
    def update(self, hyper: Any, grad: Any, memory: dict[str, Tensor]) -> Any:
        """Return the next hyper, in the shape and units of `hyper`. It then goes through `project`.

        Args:
            hyper: A detached copy, shaped like `Hypergradient.grad`: a module is a dict by
                parameter name. A part with a constraint is in free units, such as the log of a
                positive number.
            grad: The gradient by `hyper`, after `transform_grad` and `clip_grad_norm`.
            memory: Tensors to keep between steps, empty at first. The trainer saves them in
                `state_dict`, and discards the changes of a step that fails.
        """


Differentiate = Callable[[State, bool], tuple[Derivative, Gradients]]
"""Solves a state's inner problem, and returns the derivative and the gradient to apply.
The flag asks for the outer loss on all of the outer data, in place of one batch."""

Move = Callable[[Tensor, Tensor], tuple[Tensor, Moments]]
"""Maps hyper and its gradient, as vectors in free units, to the next hyper and moments."""


class UpdateResult(NamedTuple):
    derivative: Derivative
    moments: Moments
    grad_norm: float


class OuterUpdate:
    """The part of an update that all rules share. Clipping and moving happen in free units."""

    def __init__(
        self,
        binding: Binding,
        clip_grad_norm: float | None,
        project: Callable[[Any], Any] | None,
    ) -> None:
        if clip_grad_norm is not None and not (_is_size(clip_grad_norm) and clip_grad_norm > 0):
            raise ConfigError(f"clip_grad_norm must be above 0, not {clip_grad_norm!r}.")
        self.binding, self.layout = binding, Layout(binding.hyper.tensors)
        self._clip_grad_norm, self._project = clip_grad_norm, project

    @torch.no_grad()
    def apply(self, state: State, gradients: Gradients, move: Move) -> tuple[Moments, float]:
        """Replace `state.hyper`. Return the rule's moments and the unclipped gradient's norm."""
        layout, ranges = self.layout, self.binding.ranges
        gradient = layout.join(ranges.free_gradient(state.hyper, gradients))
        length = require_finite(norm(gradient), "The gradient to apply", "Check transform_grad.")
        if self._clip_grad_norm is not None and length > self._clip_grad_norm:
            gradient = gradient * (self._clip_grad_norm / length)
        free, moments = move(layout.join(ranges.free(state.hyper)), gradient)

        hyper = self.hyper_at(free, state)
        # A user's rule may keep an infinity on purpose, such as the lowest loss so far.
        ours = (moment for name, moment in moments.items() if not name.startswith(_MEMORY))
        size = math.fsum(map(norm, (*hyper, *filter(carries_gradient, ours))))
        remedy = "Lower the outer learning rate, set clip_grad_norm, or check project."
        require_finite(size, "The updated hyper", remedy)
        if self._project is not None:
            ranges.require_inside(hyper, "After project")
        state.hyper = [tensor.detach().requires_grad_() for tensor in hyper]
        return moments, length

    def hyper_at(self, free: Tensor, state: State) -> Tensors:
        """Convert free coordinates to hyper's tensors, and pass those through `project`."""
        hyper = self.binding.ranges.moved(state.hyper, self.layout.split(free))
        if self._project is None:
            return hyper
        given = self.binding.build_hyper(hyper, state)
        projected = self._project(given)
        projected = given if projected is None else projected
        found = self.binding.hyper.gather_tensors(projected, "project", hyper)
        return self.layout.split(self.layout.join(found).clone())

    def rates(self, group_lr: Mapping[str, float], default: float) -> Tensor:
        """Return a learning rate for each entry of hyper. The longest matching name decides."""
        groups = [parts_holding(name) for name in self.binding.hyper.names]
        known = {group for own in groups for group in own}
        rates = {str(group): rate for group, rate in group_lr.items()}
        for group, rate in rates.items():
            if group not in known:
                raise ConfigError(f"group_lr: hyper has no part {group!r}. {nearest(group, known)}")
            if not _is_size(rate):
                raise ConfigError(f"group_lr.{group}: must be 0 or more, not {rate!r}.")
        chosen = [next((rates[g] for g in own if g in rates), default) for own in groups]
        sizes = zip(self.layout.sizes, chosen, strict=True)
        entries = [torch.full((size,), rate, dtype=self.layout.dtype) for size, rate in sizes]
        return torch.cat(entries).to(self.layout.device)


class UpdateRule(ABC):
    """The way a trainer moves hyper: a first-order optimiser, the line search or a user's rule."""

    repeats_runs = False
    """Whether the rule repeats each step's training run at other values of hyper."""

    def __init__(self, update: OuterUpdate) -> None:
        self._update = update
        self.initial_moments: Moments = {}

    @abstractmethod
    def step(
        self, state: State, differentiate: Differentiate, moments: Moments, is_first: bool
    ) -> UpdateResult:
        """Call `differentiate`, as a `torch.optim` step calls its closure, and move hyper."""


class OptimizerRule(UpdateRule):
    def __init__(self, update: OuterUpdate, recipe: Recipe, group_lr: Mapping[str, float]) -> None:
        super().__init__(update)
        hyper, self._optimizer = update.binding.hyper, recipe.first_order()
        snapshot = RecipeSnapshot(recipe, hyper, update.layout)
        self._plan = snapshot.plan(lambda tensors: hyper.build(tensors, hyper.buffers))
        self.initial_moments = snapshot.moments
        self._lr = update.rates(group_lr, self._optimizer.lr) if group_lr else None

    def step(
        self, state: State, differentiate: Differentiate, moments: Moments, is_first: bool
    ) -> UpdateResult:
        derivative, gradients = differentiate(state, False)
        used = self._update.layout.used(gradients)
        move = functools.partial(self._move, state.hyper, used, moments)
        return UpdateResult(derivative, *self._update.apply(state, gradients, move))

    def _move(
        self, hyper: Tensors, used: Tensor | None, moments: Moments, free: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Moments]:
        rule, plan = self._optimizer.rule, self._plan
        if (compiler := self._update.binding.compiler) is None:
            return plan.update(rule, free, gradient, moments, used, hyper, self._lr)[:2]
        from solvers.inner.compiled_step import Step, StepSettings, compiled_update

        rate = {} if self._lr is None else {"lr": self._lr}
        settings = StepSettings.of(plan.settings(hyper, clock(moments)) | rate)
        return compiled_update(Step(rule, plan, moments, settings), compiler, free, gradient, used)


class UserRule(UpdateRule):
    def __init__(self, update: OuterUpdate, rule: OuterRule) -> None:
        super().__init__(update)
        self._rule, self._name = rule, f"{type(rule).__name__}.update"

    def step(
        self, state: State, differentiate: Differentiate, moments: Moments, is_first: bool
    ) -> UpdateResult:
        derivative, gradients = differentiate(state, False)
        move = functools.partial(self._move, moments)
        return UpdateResult(derivative, *self._update.apply(state, gradients, move))

    def _move(self, moments: Moments, free: Tensor, gradient: Tensor) -> tuple[Tensor, Moments]:
        hyper, layout = self._update.binding.hyper, self._update.layout
        memory = {
            name.removeprefix(_MEMORY): tensor.clone()
            for name, tensor in moments.items()
            if name.startswith(_MEMORY)
        }
        given, grad = (hyper.by_name(layout.split(v.detach().clone())) for v in (free, gradient))
        result = self._rule.update(given, grad, memory)
        found = hyper.gather_tensors(result, self._name, layout.split(free))
        for label, tensor in zip(hyper.labels, found, strict=True):
            if tensor is None:
                raise ProblemError(f"{self._name} returned None for {label}. Return its new value.")
        for name, value in memory.items():
            if not (isinstance(name, str) and isinstance(value, Tensor)):
                raise ProblemError(
                    f"{self._name} put {type(value).__name__} in memory[{name!r}]. Keep only "
                    "tensors there, under string keys, as in memory['steps'] = torch.tensor(1)."
                )
        free = layout.join([tensor.detach().to(layout.device) for tensor in found]).clone()
        require_finite(norm(free), f"The result of {self._name}", "Check the rule's arithmetic.")
        return free, {_MEMORY + name: value.detach().clone() for name, value in memory.items()}


def _is_size(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
