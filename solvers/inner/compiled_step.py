"""An optimiser's step as one compiled call, with another for its backward pass.

The backward pass computes the step again, so an unrolled run holds its states and no activations.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from solvers.derivatives.autodiff import vjp
from solvers.derivatives.objective import Objective
from solvers.inner.plan import ByGroup, Plan, clock
from solvers.inner.rules import Moments, Rule, Update, carries_gradient, update
from solvers.vectors import Gradients, Tensors

if TYPE_CHECKING:
    from solvers.compiling.compiler import Compiler, Traced

_FLAGS = {"maximize", "nesterov", "amsgrad", "centered", "decoupled_weight_decay"}
_TORCHOPT = "the steps of a torchopt optimiser are not compiled"


class StepSettings(NamedTuple):
    """An optimiser's settings, split into constants of the compiled code and its arguments."""

    form: tuple[tuple[str, Any], ...]
    """Each setting's name and constant value. `None` stands for the next entry of `given`."""
    given: list[Tensor | float]

    @classmethod
    def of(cls, values: ByGroup) -> "StepSettings":
        given: list[Tensor | float] = []

        def part(name: str, value: Any) -> Any:
            if isinstance(value, list):
                return tuple(part(name, own) for own in value)
            is_number = isinstance(value, float) and math.isfinite(value) and name not in _FLAGS
            if not (is_number or isinstance(value, Tensor)):
                return value
            return given.append(float(value) if is_number else value)

        return cls(tuple((name, part(name, value)) for name, value in values.items()), given)

    def values(self) -> ByGroup:
        given = iter(self.given)

        def whole(part: Any) -> Any:
            if isinstance(part, tuple):
                return list(map(whole, part))
            return next(given) if part is None else part

        return {name: whole(part) for name, part in self.form}


class Step:
    """An optimiser's step as routines for the compiler to record.

    Their arguments are params and hyper, then the moments and the settings that may change.
    """

    def __init__(
        self,
        rule: Rule,
        plan: Plan | None,
        moments: Moments,
        settings: StepSettings,
        count: int = 1,
    ) -> None:
        """The routine takes `count` steps in a row, with the same batch and settings."""
        self._rule, self._plan, self._settings, self._count = rule, plan, settings, count
        self.uses_torchopt = bool(plan and plan.torchopt)
        self._next_clock = {}
        if plan and plan.varies:
            self._next_clock = {"clock": torch.tensor(clock(moments) + 1)}
            moments = {name: moment for name, moment in moments.items() if name != "clock"}
        self._names = tuple(moments)
        self.arguments = *moments.values(), *settings.given
        groups = plan and (tuple(plan.groups), tuple(plan.layout.sizes), plan.tasks)
        self.key: Hashable = rule, groups, self._names, settings.form, count

    def forward(self, objective: Objective, params: Tensor, hyper: Tensors, *given: Any) -> Any:
        moved, loss = self._take(objective.gradient, params, hyper, given)
        return loss, moved.gradient, tuple(moved.moments), moved.params, *moved.moments.values()

    def backward(
        self, order: int, objective: Objective, params: Tensor, hyper: Tensors, *given: Any
    ) -> Gradients:
        """Return the gradients by params, hyper and the arguments. `given` ends with cotangents."""
        count, params = len(self.arguments), params.detach().requires_grad_()
        varies = self.varying()
        own = [g.detach().requires_grad_() if v else g for g, v in zip(given, varies, strict=False)]
        derivative = objective.differentiable_gradient if order == 2 else objective.gradient
        moved, _ = self._take(derivative, params, hyper, own)
        outputs = [moved.params, *filter(carries_gradient, moved.moments.values())]
        leaves = [leaf for leaf, varies in zip(own, varies, strict=True) if varies]
        return vjp(outputs, [params, *hyper, *leaves], given[count:])

    def follow(self, params: Tensor, gradient: Tensor, used: Tensor | None, *given: Any) -> Any:
        moved, _ = self._take(lambda *_: (gradient, used, 0.0), params, (), given)
        return tuple(moved.moments), moved.params, *moved.moments.values()

    def moments(self, names: Sequence[str], tensors: Tensors) -> Moments:
        return dict(zip(names, tensors, strict=True)) | self._next_clock

    def varying(self) -> tuple[bool, ...]:
        return tuple(isinstance(a, Tensor) and a.requires_grad for a in self.arguments)

    def _take(
        self, derivative: Any, params: Tensor, hyper: Tensors, given: Sequence[Any]
    ) -> tuple[Update, float]:
        """Take the steps, and return the last update with the sum of their losses."""
        moments, total = dict(zip(self._names, given, strict=False)), 0.0
        values: Any = self._settings._replace(given=list(given[len(moments) :])).values()
        plan = self._plan and replace(self._plan, settings=lambda *_: values, varies=False)
        for _ in range(self._count):
            vector, used, loss = derivative(params, hyper)
            if plan is None:
                moved = update(self._rule, params, vector, moments, values, used)
            else:
                moved = plan.update(self._rule, params, vector, moments, used)
            params, moments, total = moved.params, moved.moments, total + loss
        return moved, total


def compiled_step(
    step: Step, objective: Objective, params: Tensor, hyper: Tensors, order: int
) -> Update | None:
    """Take a compiled step, or return `None` if the step must run eagerly.

    A step whose loss is not finite runs eagerly too, so that the error names its cause.
    """
    if step.uses_torchopt and objective.compiler:
        objective.compiler.fall_back(_TORCHOPT)
        return None
    if (traced := objective.traced(params, hyper)) is None:
        return None
    found = objective.run(traced, step.key, step.forward, params, hyper, *step.arguments)
    if found is None or not math.isfinite(found[0]):
        return None
    _, gradient, names, *state = found
    if order:
        carried = [at for at, tensor in enumerate(state) if carries_gradient(tensor)]
        leaves = [a for a in step.arguments if isinstance(a, Tensor) and a.requires_grad]
        backward = _backward_pass(step, objective, traced, params, hyper, order)
        attached = _Attach.apply([state[at] for at in carried], backward, params, *hyper, *leaves)
        for at, tensor in zip(carried, attached, strict=True):
            state[at] = tensor
    return Update(state[0], step.moments(names, state[1:]), gradient)


def compiled_update(
    step: Step, compiler: "Compiler", params: Tensor, gradient: Tensor, used: Tensor | None
) -> tuple[Tensor, Moments]:
    """Take a compiled step along a known gradient, and keep no graph."""

    def routine(params: Tensor, gradient: Tensor, *given: Any) -> Any:
        return step.follow(params, gradient, *([None] if used is None else []), *given)

    given: list[Any] = [params, gradient, *([] if used is None else [used]), *step.arguments]
    if step.uses_torchopt:
        compiler.fall_back(_TORCHOPT)
        names, params, *moments = routine(*given)
    else:
        names, params, *moments = compiler.call((step.key, used is None), routine, *given)
    return params, step.moments(names, moments)


def _backward_pass(
    step: Step, objective: Objective, traced: "Traced", params: Tensor, hyper: Tensors, order: int
) -> Callable[..., Gradients]:
    versions, routine = traced.versions(), partial(step.backward, order)

    def backward(*cotangents: Tensor) -> Gradients:
        if versions != traced.versions():
            raise RuntimeError(
                "A tensor that the inner loss used has been modified by an inplace operation, and "
                "the backward pass needs it as it was. Give each batch tensors of its own."
            )
        key, given = (step.key, order, step.varying()), (*step.arguments, *cotangents)
        if (found := objective.run(traced, key, routine, params, hyper, *given)) is not None:
            return found
        with torch.enable_grad():
            return routine(replace(objective, compiler=None), params, hyper, *given)

    return backward


class _Attach(torch.autograd.Function):
    """Adds the outputs of a finished step to autograd's graph."""

    @staticmethod
    def forward(ctx: Any, outputs: Tensors, backward: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.backward_pass = backward
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *ctx.backward_pass(*cotangents)
