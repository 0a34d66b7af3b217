"""From a hypergradient to the next hyper: clip, step, project."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from bilevel.binding.binding import Binding
from bilevel.line_search import Effort, Reruns, Search
from bilevel.ranges import parts_holding
from bilevel.recipes.reading import Reading
from bilevel.recipes.recipe import AnyOptimizer, Recipe, as_recipe
from bilevel.state import State
from solvers.errors import ConfigError, ProblemError
from solvers.inner.compiled_step import Settings, Step, compiled_update
from solvers.inner.optimizers import LineSearch, Sgd, resolve_outer_optimizer
from solvers.inner.plan import clock
from solvers.inner.rules import Moments, carries_gradient
from solvers.settings import nearest
from solvers.vectors import Gradients, Layout, Tensors, norm, require_finite

_MEMORY = "rule."
"""The prefix that tells an `OuterRule`'s memory from an optimiser's state in a saved trainer."""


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


OuterOptimizer = AnyOptimizer | LineSearch | OuterRule


class OuterUpdate:
    """Clipping and the optimiser work in the free units of hyper's constraints."""

    def __init__(
        self,
        binding: Binding,
        optimizer: OuterOptimizer,
        group_lr: Mapping[str, float],
        clip_grad_norm: float | None,
        project: Callable[[Any], Any] | None,
    ) -> None:
        self._rule = optimizer if isinstance(optimizer, OuterRule) else None
        recipe, search = _read(optimizer, group_lr)
        self.search = search
        """With one, `apply` needs reruns."""
        if clip_grad_norm is not None and not (_is_size(clip_grad_norm) and clip_grad_norm > 0):
            raise ConfigError(f"clip_grad_norm must be above 0, not {clip_grad_norm!r}.")
        self._binding, self._hyper, self._ranges = binding, binding.hyper, binding.ranges
        self.layout = Layout(self._hyper.tensors)
        self._optimizer, reading = recipe.first_order(), Reading(recipe, self._hyper, self.layout)
        self._plan = reading.plan(lambda hyper: self._hyper.build(hyper, self._hyper.buffers))
        self.first_moments = reading.moments
        self._clip_grad_norm, self._project = clip_grad_norm, project
        self._lr = self._rates(group_lr) if group_lr else None

    @torch.no_grad()
    def apply(
        self,
        state: State,
        gradients: Gradients,
        moments: Moments,
        loss: float,
        reruns: Reruns | None,
        effort: Effort | None = None,
    ) -> tuple[Moments, float]:
        """Replace `state.hyper`. Return the optimiser's new state and the gradient's norm."""
        layout, ranges = self.layout, self._ranges
        free = layout.join(ranges.free(state.hyper))
        gradient = layout.join(ranges.free_gradient(state.hyper, gradients))
        length = require_finite(norm(gradient), "The gradient to apply", "Check transform_grad.")
        if self._clip_grad_norm is not None and length > self._clip_grad_norm:
            gradient = gradient * (self._clip_grad_norm / length)
        if self._rule is not None:
            free, moments = self._ruled(self._rule, free, gradient, moments)
        elif reruns is None:
            free, moments = self._stepped(free, gradient, moments, layout.used(gradients), state)
        else:
            assert self.search is not None
            rates = torch.full_like(free, self.search.lr) if self._lr is None else self._lr
            search = Search(lambda by: reruns.loss(self._at(free + by, state)), rates, moments)
            effort = effort or Effort(self.search.max_runs, probes_if_stuck=self.search.max_runs)
            move, moments = search.run(loss, gradient, effort)
            free = free + move

        pieces = self._at(free, state)
        checked = () if self._rule else filter(carries_gradient, moments.values())
        size = math.fsum(map(norm, (*pieces, *checked)))
        remedy = "Lower the outer learning rate, set clip_grad_norm, or check project."
        require_finite(size, "The updated hyper", remedy)
        if self._project is not None:
            ranges.require_inside(pieces, "After project")
        state.hyper = [piece.detach().requires_grad_() for piece in pieces]
        return moments, length

    def _ruled(
        self, rule: OuterRule, free: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        source, hyper, layout = f"{type(rule).__name__}.update", self._hyper, self.layout
        memory = {
            name.removeprefix(_MEMORY): tensor.clone()
            for name, tensor in moments.items()
            if name.startswith(_MEMORY)
        }
        given = [hyper.by_name(layout.split(v.detach().clone())) for v in (free, gradient)]
        found = hyper.gather_tensors(rule.update(*given, memory), source, layout.split(free))
        for label, tensor in zip(hyper.labels, found, strict=True):
            if tensor is None:
                raise ProblemError(f"{source} returned None for {label}. Return its new value.")
        for name, value in memory.items():
            if not (isinstance(name, str) and isinstance(value, Tensor)):
                raise ProblemError(
                    f"{source} put {type(value).__name__} in memory[{name!r}]. Keep only tensors "
                    "there, under string keys, as in memory['steps'] = torch.tensor(1)."
                )
        free = layout.join([tensor.detach().to(layout.device) for tensor in found]).clone()
        require_finite(norm(free), f"The result of {source}", "Check the rule's arithmetic.")
        return free, {_MEMORY + name: value.detach().clone() for name, value in memory.items()}

    def _stepped(
        self, free: Tensor, gradient: Tensor, moments: Moments, used: Tensor | None, state: State
    ) -> tuple[Tensor, Moments]:
        rule, plan = self._optimizer.rule, self._plan
        if (compiler := self._binding.compiler) is None:
            return plan.update(rule, free, gradient, moments, used, state.hyper, self._lr)[:2]
        rate = {} if self._lr is None else {"lr": self._lr}
        settings = Settings.of(plan.settings(state.hyper, clock(moments)) | rate)
        return compiled_update(Step(rule, plan, moments, settings), compiler, free, gradient, used)

    def _at(self, free: Tensor, state: State) -> Tensors:
        """Hyper at these free coordinates, projected."""
        pieces = self._ranges.moved(state.hyper, self.layout.split(free))
        if self._project is None:
            return pieces
        given = self._hyper.build(pieces, [buffer.clone() for buffer in state.buffers.hyper])
        projected = self._project(given)
        projected = given if projected is None else projected
        found = self._hyper.gather_tensors(projected, "project", pieces)
        return self.layout.split(self.layout.join(found).clone())

    def _rates(self, group_lr: Mapping[str, float]) -> Tensor:
        """One rate for each entry of hyper. The longest matching name decides."""
        groups = [parts_holding(name) for name in self._hyper.names]
        known = {group for own in groups for group in own}
        rates = {str(group): rate for group, rate in group_lr.items()}
        for group, rate in rates.items():
            if group not in known:
                raise ConfigError(f"group_lr: hyper has no part {group!r}. {nearest(group, known)}")
            if not _is_size(rate):
                raise ConfigError(f"group_lr.{group}: must be 0 or more, not {rate!r}.")
        chosen = [next((rates[g] for g in own if g in rates), self._optimizer.lr) for own in groups]
        sizes = zip(self.layout.sizes, chosen, strict=True)
        entries = [torch.full((size,), rate, dtype=self.layout.dtype) for size, rate in sizes]
        return torch.cat(entries).to(self.layout.device)


def _read(
    optimizer: OuterOptimizer, group_lr: Mapping[str, float]
) -> tuple[Recipe, LineSearch | None]:
    """A line search has no state to read, and the rates of plain SGD."""
    if isinstance(optimizer, type) and issubclass(optimizer, OuterRule):
        raise ConfigError(f"optimizer is a class. Give an instance: {optimizer.__name__}().")
    if isinstance(optimizer, OuterRule):
        if group_lr:
            raise ConfigError(
                "group_lr has no effect on an OuterRule, which chooses its own steps. Leave "
                "group_lr out, and apply the rates in the rule's update."
            )
        return Recipe(Sgd(lr=1.0)), None
    if (recipe := as_recipe(optimizer)) is None:
        spec = resolve_outer_optimizer(optimizer)  # type: ignore[arg-type]
        if isinstance(spec, LineSearch):
            return Recipe(Sgd(lr=spec.lr)), spec
        return Recipe(spec), None
    if group_lr:
        raise ConfigError(
            "group_lr would override the rates of a torch.optim object or a Recipe. Give the "
            "optimiser a group for each part of hyper."
        )
    if recipe.accumulate != 1:
        raise ConfigError("The outer optimizer cannot accumulate. Use larger outer batches.")
    if recipe.settings is None:
        recipe.warn_of_lost_scheduler(None)
    return recipe, None


def _is_size(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
