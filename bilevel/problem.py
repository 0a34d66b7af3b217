"""The `Problem`: two losses, their variables, their data and the inner optimiser."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, Self, get_args

import torch
from torch import Tensor

from bilevel.ranges import Constraints, Ranges
from bilevel.recipes.recipe import AnyOptimizer, Recipe, as_recipe
from bilevel.recipes.torch_optimizer import groups_of
from bilevel.trees.structure import Structure, map_tensors
from solvers.derivatives.objective import InnerKind
from solvers.errors import ConfigError, ProblemError
from solvers.inner.optimizers import FirstOrder, Optimizer, resolve_optimizer
from solvers.settings import nearest

Data = Iterable[Any] | Callable[[Any], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise outer(params*, hyper) over hyper, where params* minimises inner(params, hyper).

    The tensors, modules and optimisers that are passed in are never changed.
    """

    inner: Callable[..., Any]
    """The training loss: a function (params, hyper) -> scalar. If `inner_data` is given, it takes
    a batch as its third argument."""
    outer: Callable[..., Any] | Any
    """The validation loss: a function (params, hyper) -> scalar. If `outer_data` is given, it takes
    a batch as its third argument. To record metrics, return (loss, {name: number}). It may be
    `None` for `solve`, which does not use it."""
    params: Any
    """What the inner loss trains: a tensor, a module, or nested dicts, lists and tuples of them.
    Parameters with `requires_grad=False` stay fixed."""
    hyper: Any
    """What the outer loss tunes: a tensor, a module, or nested dicts, lists and tuples of them.
    Parameters with `requires_grad=False` stay fixed."""
    inner_data: Data | None = None
    """The inner loss's batches: an iterable, such as a list or a `DataLoader`, or a function that
    makes one batch from the current, detached params."""
    outer_data: Data | None = None
    """The outer loss's batches, in any form that `inner_data` takes. Each outer step draws one."""
    inner_optimizer: AnyOptimizer | Callable[[Any, Any], Any] | None = None
    """The optimiser that trains params. Give sgd, adam, adamw, rmsprop or adagrad by name, as a
    mapping such as `{"name": "sgd", "lr": 0.1}`, as a `torch.optim` object or in a `Recipe`. Any
    torchopt optimiser or chain is accepted too. Implicit solvers also take lbfgs, or a function
    (params, hyper) -> solved params. If left out, a method is chosen to suit the problem."""
    inner_steps: int | None = None
    """The number of steps in an inner solve. 0 means that params already solve the inner problem.
    If left out, the optimiser runs until it meets a tolerance."""
    _: KW_ONLY
    curvature_data: Data | None = None
    """Batches on which implicit solvers take the Hessian, in place of the last inner batch."""
    inner_kind: InnerKind = "loss"
    """What `inner` returns: a "loss", an "update" that is used in place of a loss's gradient, or
    the next params of a "fixed_point" iteration."""
    inner_start: Callable[[Any], Any] | None = None
    """A function from hyper to the params that each inner solve starts from, as in MAML."""
    inner_lr: Callable[[Any, int], Any] | None = None
    """A function (hyper, step) -> the inner learning rate. It returns a scalar, or a rate for each
    tensor of params."""
    tasks: int | None = None
    """The number of independent inner problems to solve at once. Write the losses for one task,
    and give every tensor in a batch a first dimension of this length."""
    sharded: bool | None = None
    """Whether each rank of a distributed run holds its own part of the data. If left out, it is
    true when a process group is running."""
    curvature_loss: Callable[..., Any] | None = None
    """A loss with the arguments of `inner`, whose Hessian implicit solvers invert in place of the
    inner loss's. The mixed derivative by params and hyper is still the inner loss's. For the Fisher
    matrix, return the KL divergence of the model from a detached copy of its own outputs."""
    constraints: Constraints | None = None
    """The range of hyper, as one of `torch.distributions.constraints` or a dict of them by dotted
    name. Hyper and its gradient stay in their own units. The outer optimiser steps in unconstrained
    units, such as the log of a positive number."""
    guards: bool = True
    """Whether to check the losses for what would silently spoil the hypergradient, such as a
    `detach()` or a write to params. The checks call each loss about ten more times. Pass `False`
    for losses that have passed them, as in a loop that makes a new problem in each round. The
    gradients are the same, and these remain errors: a loss that is not a scalar or has the wrong
    arguments, a missing second derivative, a result that is not finite, and no gradient at all."""
    preconditioner: torch.optim.Optimizer | None = None
    """Any optimiser that is training params in your own loop. The solver `one_step` scales the
    outer gradient by its present lr / (√v + 0.1·mean(√v) + eps), where v is a tensor's second
    moment, or by lr alone if it has none. Give `inner_steps=0` with it. Other solvers ignore it."""

    def __post_init__(self) -> None:
        for name in ("inner", "outer", "inner_start", "inner_lr", "curvature_loss"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "inner"):
                raise ProblemError(f"{name} must be a function, not {type(function).__name__}.")
        for name in ("inner_data", "outer_data", "curvature_data"):
            _check_data(name, getattr(self, name))
        for name, least in (("inner_steps", 0), ("tasks", 1)):
            count = getattr(self, name)
            whole = isinstance(count, Integral) and not isinstance(count, bool)
            if count is not None and not (whole and count >= least):
                raise ProblemError(f"{name} must be a whole number from {least} up, not {count!r}.")
        if self.inner_kind not in (kinds := get_args(InnerKind)):
            raise ProblemError(
                f"Unknown inner_kind {self.inner_kind!r}. {nearest(self.inner_kind, kinds)}"
            )
        if not isinstance(self.guards, bool):
            raise ProblemError(f"guards must be True or False, not {self.guards!r}.")
        if self.curvature_data is not None and self.inner_data is None:
            raise ProblemError("curvature_data needs inner_data: without it, inner takes no batch.")
        optimizer = inner_optimizer(self)
        if self.inner_lr is not None and not isinstance(optimizer, FirstOrder | None):
            raise ProblemError("inner_lr needs a first-order inner_optimizer, such as sgd or adam.")
        params, hyper = Structure(self.params, "params"), Structure(self.hyper, "hyper")
        Ranges(self.constraints, hyper).require_inside(hyper.tensors, "At the start")
        if recipe := as_recipe(self.inner_optimizer):
            _check_recipe(recipe, params, self)
        if not isinstance(self.preconditioner, torch.optim.Optimizer | None):
            found = type(self.preconditioner).__name__
            raise ProblemError(f"preconditioner must be a torch.optim object, not {found}.")

    def to(self, device: torch.device | str) -> Self:
        """Return a copy with params, hyper and every batch on `device`. No other tensor moves."""

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device)

        def on_device(loss: Callable[..., Any]) -> Callable[..., Any]:
            return lambda params, hyper, *batch: loss(params, hyper, *map_tensors(move, batch))

        before = Structure(self.params, "params")
        params, optimizer = before.export(device=device), self.inner_optimizer
        if recipe := as_recipe(optimizer):
            optimizer = recipe.moved(before.tensors, Structure(params, "params").tensors)
        return replace(
            self,
            inner=on_device(self.inner),
            outer=self.outer and on_device(self.outer),
            curvature_loss=self.curvature_loss and on_device(self.curvature_loss),
            params=params,
            inner_optimizer=optimizer,
            hyper=Structure(self.hyper, "hyper").export(device=device),
        )


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ProblemError(f"Expected a bilevel.Problem, not {type(problem).__name__}.")
    return problem


def inner_optimizer(problem: Problem) -> Optimizer | Callable[[Any, Any], Any] | None:
    """Return the settings of a problem's inner optimiser, or the user's own function."""
    spec = problem.inner_optimizer
    if spec is None or (callable(spec) and not isinstance(spec, type)):
        return spec
    try:
        recipe = as_recipe(spec)
        return recipe.first_order() if recipe else resolve_optimizer(spec)  # type: ignore[arg-type]
    except ConfigError as error:
        raise ConfigError(f"inner_optimizer: {error}") from None


def _check_recipe(recipe: Recipe, params: Structure, problem: Problem) -> None:
    if isinstance(recipe.optimizer, torch.optim.Optimizer):
        groups_of(recipe.optimizer, params)
    if problem.inner_lr is not None and (recipe.scheduler or recipe.settings):
        raise ProblemError(
            "inner_lr would override the recipe's rate. Return lr from the recipe's settings."
        )
    if problem.inner_steps is None and recipe.scheduler is not None:
        raise ProblemError("A recipe with a scheduler needs inner_steps: the length of the run.")


def _check_data(name: str, data: object) -> None:
    if isinstance(data, Tensor | Mapping | str) or hasattr(data, "__array__") or _is_pair(data):
        raise ProblemError(
            f"{name} must hold batches, but it is one {type(data).__name__}. To use it whole at "
            f"every step, write {name}=[batch]."
        )
    iterable = isinstance(data, Iterable) or hasattr(data, "__getitem__")
    if not (data is None or iterable or callable(data)):
        raise ProblemError(
            f"{name} must be an iterable of batches or a function of params, "
            f"not {type(data).__name__}."
        )


def _is_pair(data: object) -> bool:
    """Whether `data` looks like (inputs, targets), whose parts would be taken for two batches."""
    if not (isinstance(data, tuple) and all(isinstance(part, Tensor) for part in data)):
        return False
    return len({(part.shape[1:], part.dtype) for part in data}) > 1
