"""All that a training loop does between `backward()` and the next batch."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from types import FunctionType
from typing import Any, Protocol, Self, cast

from torch import Tensor, optim
from torch.optim.lr_scheduler import LRScheduler

from bilevel.recipes.torch_optimizer import kind_of
from bilevel.trees.containers import accepts
from solvers.errors import BilevelWarning, ConfigError
from solvers.inner.optimizers import FirstOrder, OptimizerSpec, Sgd, Torchopt, resolve_optimizer
from solvers.settings import plain_name, whole_number
from solvers.vectors import Tensors


class Transformation(Protocol):
    """A torchopt optimiser or chain, such as `torchopt.adam(1e-3)`."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


@dataclass(frozen=True, eq=False)
class Recipe:
    """An optimiser with its schedule, clipping and accumulation, to give in place of the optimiser.

    The objects are read when a solve or a trainer starts, and never changed.
    """

    optimizer: optim.Optimizer | Transformation | OptimizerSpec
    """A `torch.optim` SGD, Adam, AdamW, RMSprop or Adagrad, with its groups and state. It may also
    be a torchopt optimiser or chain, a name, or a mapping with `name`."""
    scheduler: LRScheduler | None = None
    """A scheduler of that optimiser that depends only on the step."""
    _: KW_ONLY
    scheduler_interval: int = 1
    """The number of optimiser steps for each scheduler step. Use `len(loader)` for once an
    epoch."""
    clip_grad_norm: float | list[float] | None = None
    """Clip the gradient's norm, as `clip_grad_norm_` does. A list gives each group its own
    limit."""
    clip_grad_value: float | list[float] | None = None
    """Clip each entry, as `clip_grad_value_` does. This comes before clipping by norm."""
    accumulate: int = 1
    """The number of batches whose mean gradient each step follows."""
    settings: Callable[[Any, int], Mapping[str, Any]] | None = None
    """A function (hyper, step) -> dict of settings that replace the optimiser's and the clipping
    limits, under the same names. A list gives a value for each group. A scheduler scales the
    returned `lr` as it would the optimiser's own."""

    def __post_init__(self) -> None:
        self.first_order()
        for name in ("scheduler_interval", "accumulate"):
            whole_number(name, getattr(self, name), least=1)
        for name, limit in self.clipping().items():
            for own in limit if isinstance(limit, list) else [limit]:
                if not isinstance(own, Real) or isinstance(own, bool) or not float(own) > 0:
                    raise ConfigError(
                        f"{name} must be a number above 0, or a list with one for each group, not "
                        f"{limit!r}. To make it a function of hyper, return it from settings."
                    )
        if self.settings is not None and not accepts(self.settings, 2):
            raise ConfigError(
                "settings must be a function of hyper and the step, as in "
                'settings=lambda hyper, step: {"lr": hyper["lr"]}.'
            )
        if self.scheduler is not None:
            _require_followable(self.scheduler, self.optimizer)

    def first_order(self) -> FirstOrder:
        """Return the optimiser's settings.

        For a `torch.optim` object these are its class's defaults. For torchopt they are those of
        the plain SGD that applies torchopt's updates.
        """
        if isinstance(self.optimizer, optim.Optimizer):
            return kind_of(self.optimizer).spec
        if is_torchopt_object(self.optimizer):
            return Sgd(lr=1.0)
        if isinstance(spec := resolve_optimizer(cast(OptimizerSpec, self.optimizer)), Torchopt):
            return spec.as_sgd()
        if not isinstance(spec, FirstOrder):
            raise ConfigError(
                f"The optimizer must be sgd, adam, adamw, rmsprop or adagrad here, not {spec.name}."
            )
        return spec

    def clipping(self) -> dict[str, Any]:
        limits = {"clip_grad_norm": self.clip_grad_norm, "clip_grad_value": self.clip_grad_value}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def warn_of_lost_scheduler(self, hyper: Any) -> None:
        groups = getattr(self.optimizer, "param_groups", [{}])
        if "initial_lr" not in groups[0] or self.scheduler:
            return
        if not (self.settings and "lr" in self.settings(hyper, 0)):
            warnings.warn(
                "The optimiser has a scheduler that was not given, so its rate stays at "
                f"{float(groups[0]['lr']):.3g}. Write bilevel.Recipe(optimizer, scheduler).",
                BilevelWarning,
                stacklevel=4,
            )

    def moved(self, old: Tensors, new: Tensors) -> Self:
        """Return a copy that optimises the tensors `new` in place of `old`."""
        if not isinstance(self.optimizer, optim.Optimizer):
            return self
        held = [tensor for group in self.optimizer.param_groups for tensor in group["params"]]
        memo: dict[int, Tensor] = {id(tensor): tensor for tensor in held}
        memo |= dict(zip(map(id, old), new, strict=True))
        optimizer, scheduler = copy.deepcopy((self.optimizer, self.scheduler), memo)
        return replace(self, optimizer=optimizer, scheduler=scheduler)


AnyOptimizer = OptimizerSpec | optim.Optimizer | Transformation | Recipe


def as_recipe(given: object) -> Recipe | None:
    """Return the recipe for an optimiser, or `None` for a built-in one or a function."""
    if isinstance(given, LRScheduler) or (
        isinstance(given, tuple | list) and any(isinstance(part, optim.Optimizer) for part in given)
    ):
        raise ConfigError(
            "Give one optimiser, with a group for each part of the model. With a scheduler, write "
            "bilevel.Recipe(optimizer, scheduler)."
        )
    if isinstance(given, optim.Optimizer) or is_torchopt_object(given) or names_torchopt(given):
        return Recipe(cast(Any, given))
    return given if isinstance(given, Recipe) else None


def names_torchopt(given: object) -> bool:
    """Whether this is the name, the mapping or the settings of the `torchopt` optimiser."""
    name = given.get("name") if isinstance(given, Mapping) else given
    return isinstance(given, Torchopt) or (isinstance(name, str) and plain_name(name) == "torchopt")


def is_torchopt_object(given: object) -> bool:
    """Whether this is a torchopt transformation. Anything else of torchopt's raises an error."""
    # Classes are known by their module, so that torchopt is imported only by those who use it.
    owners = [given] if isinstance(given, type | FunctionType) else type(given).__mro__
    if not any((owner.__module__ or "").startswith("torchopt.") for owner in owners):
        return False
    if isinstance(given, tuple) and hasattr(given, "update"):
        return True
    name = getattr(given, "__name__", type(given).__name__)
    raise ConfigError(
        f"torchopt's {name} is not a gradient transformation. Give the result of one of its "
        "lower-case functions, such as torchopt.adam(1e-3, eps_root=1e-12), or a torchopt.chain "
        "of them. An optimiser object holds its transformation as `impl`."
    )


def _require_followable(scheduler: object, optimizer: object) -> None:
    name = type(scheduler).__name__
    remedy = 'Write the schedule as settings=lambda hyper, step: {"lr": ...}.'
    if not isinstance(scheduler, LRScheduler):
        raise ConfigError(f"scheduler: {name} is not a torch.optim LRScheduler. {remedy}")
    if not accepts(scheduler.step, 0):
        raise ConfigError(
            f"scheduler: {name} cannot be followed, as it depends on more than the step. {remedy}"
        )
    if scheduler.optimizer is not optimizer:
        raise ConfigError(
            f"scheduler: this {name} belongs to another optimiser. Give the torch.optim object "
            "that it was made for."
        )
