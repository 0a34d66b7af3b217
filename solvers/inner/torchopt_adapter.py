"""Steps through torchopt's own `init` and `update`. No other file imports torchopt."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from types import CellType, FunctionType
from typing import Any, cast

import torch
import torchopt
from torch import Tensor
from torchopt import pytree
from torchopt.base import GradientTransformation

from solvers.errors import ConfigError, ProblemError
from solvers.inner.rules import Moments
from solvers.settings import nearest
from solvers.vectors import Layout, Tensors, dot, random_like

_STEPS = "torchopt.steps"
_PROBE_STEPS = 3


def make_optimizer(name: str, arguments: Mapping[str, Any]) -> GradientTransformation:
    function = getattr(torchopt, name)
    known = inspect.signature(function).parameters
    for key in arguments.keys() - known.keys():
        raise ConfigError(f"{key}: torchopt.{name} has no such setting. {nearest(key, known)}")
    try:
        return function(lr=1.0, **arguments)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"torchopt.{name} refused its settings: {error}.") from None


class TorchoptAdapter:
    """A torchopt transformation as a pure function of vectors, with its state in the moments.

    The transformation sees params in their own dicts, lists and tuples. If params hold anything
    else, such as a module, it sees a tuple of the trainable tensors. Each task has its own state.
    A tensor that a batch does not use gets a zero gradient, as under `torch.func.grad`.
    """

    def __init__(
        self,
        transformation: GradientTransformation,
        layout: Layout,
        tree: Any,
        tensors: Tensors,
        tasks: int | None,
        has_own_rate: bool,
    ) -> None:
        self.has_own_rate = has_own_rate
        """Whether the learning rate is inside the transformation, where it cannot be replaced."""
        self._transformation, self._layout, self._tasks = transformation, layout, tasks
        self._later_update = _repaired(transformation.update, first_call=False)
        for _, setting in _closed_over(transformation.update):
            if isinstance(setting, Tensor) and setting.requires_grad:
                raise ConfigError(
                    "A setting of the torchopt optimiser requires grad, but hyper cannot reach it "
                    'there. Give {"name": "torchopt", "optimizer": ...} and learn the rate with '
                    "inner_lr, or learn other settings with a torch.optim optimiser in a Recipe."
                )
        leaves, self._tree = pytree.tree_flatten(tree)
        if sorted(map(id, leaves)) != sorted(map(id, tensors)):
            leaves, self._tree = pytree.tree_flatten(cast(Any, tuple(tensors)))
        position = {id(tensor): index for index, tensor in enumerate(tensors)}
        self._order = [position[id(leaf)] for leaf in leaves]
        """The position in the vector of each leaf of the tree. torchopt sorts a dict's keys."""
        self._state_form: tuple[list[Any], Any] | None = None

    def __call__(
        self, params: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        """Return the direction to subtract from params, and the new state."""
        steps = int(moments.get(_STEPS, 0))
        changed = {_STEPS: torch.tensor(steps + 1, device="cpu")}
        all_params, all_gradients = self._layout.split(params), self._layout.split(gradient)
        updates: list[list[Any]] = []
        for task in range(self._tasks or 1):
            tree, prefix = self._as_tree(all_params, task), f"torchopt.{task}."
            if steps:
                update, state = self._later_update, self._load(moments, prefix, tree)
            else:
                update = _repaired(self._transformation.update, first_call=True)
                state = self._transformation.init(tree)
            gradients = self._as_tree(all_gradients, task)
            result, state = update(gradients, state, params=tree, inplace=False)
            changed |= self._store(state, prefix, tree)
            by_position = dict(zip(self._order, self._tree.flatten_up_to(result), strict=True))
            updates.append([by_position[index] for index in range(len(by_position))])
        pieces = list(map(torch.stack, zip(*updates, strict=True))) if self._tasks else updates[0]
        return -self._layout.join(pieces), changed

    @functools.cached_property
    def changes_the_minimum(self) -> bool:
        """Whether the steps decay params or climb the loss, and so end at no minimum of it."""
        # A schedule may hold the first rates at zero, which would hide a decay from the probes.
        settings = _closed_over(self._transformation.update)
        if any(name == "weight_decay" and value for name, value in settings):
            return True
        layout = self._layout
        zeros = torch.zeros(sum(layout.sizes), dtype=layout.dtype, device=layout.device)
        noise = random_like(zeros)
        decays = any(direction.any() for direction in self._probe(noise, zeros))
        return decays or any(dot(direction, noise) < 0 for direction in self._probe(zeros, noise))

    def _probe(self, params: Tensor, gradient: Tensor) -> list[Tensor]:
        directions, moments = [], Moments()
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            for _ in range(_PROBE_STEPS):
                direction, moments = self(params, gradient, moments)
                directions.append(direction.nan_to_num(0.0))
        return directions

    def _as_tree(self, pieces: Tensors, task: int) -> Any:
        return self._tree.unflatten(
            [pieces[index][task] if self._tasks else pieces[index] for index in self._order]
        )

    def _form_of_state(self, params: Any) -> tuple[list[Any], Any]:
        """Return the first state's leaves, with tensors that hold no memory, and its structure."""
        if self._state_form is None:
            leaves, structure = pytree.tree_flatten(self._transformation.init(params))
            like = [x.detach().to("meta") if isinstance(x, Tensor) else x for x in leaves]
            self._state_form = like, structure
        return self._state_form

    def _store(self, state: Any, prefix: str, params: Any) -> Moments:
        leaves, structure = pytree.tree_flatten(state)
        is_storable = all(isinstance(leaf, Tensor | int | float) for leaf in leaves)
        if not is_storable or structure != self._form_of_state(params)[1]:
            raise ProblemError(
                "The state of a torchopt transformation must hold only tensors and numbers, and "
                "update must return it in the structure that init gave it."
            )
        return {f"{prefix}{index}": _as_moment(leaf) for index, leaf in enumerate(leaves)}

    def _load(self, moments: Moments, prefix: str, params: Any) -> Any:
        like, structure = self._form_of_state(params)
        try:
            leaves = [_as_leaf(moments[f"{prefix}{index}"], x) for index, x in enumerate(like)]
            if f"{prefix}{len(like)}" not in moments:
                return structure.unflatten(leaves)
        except (KeyError, RuntimeError):
            pass
        raise ConfigError(
            "The saved state is of another torchopt optimiser. Resume with the one that wrote it."
        )


def _as_moment(leaf: Tensor | float) -> Tensor:
    """Flatten floating tensors, since a moment without dimensions would count as a counter."""
    if isinstance(leaf, Tensor):
        return leaf.reshape(-1) if leaf.is_floating_point() else leaf
    return torch.tensor(leaf, dtype=torch.double if isinstance(leaf, float) else None, device="cpu")


def _as_leaf(moment: Tensor, like: Tensor | float) -> Tensor | float:
    if not isinstance(like, Tensor):
        return moment.item()
    return moment.view(like.shape).to(like.dtype) if like.is_floating_point() else moment


def _is_torchopts(function: FunctionType) -> bool:
    return (function.__module__ or "").startswith("torchopt.")


def _cells(function: FunctionType) -> Iterator[tuple[str, CellType, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        yield name, cell, None if cell == CellType() else cell.cell_contents


def _closed_over(value: Any, parents: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the variables of nested closures, which is where torchopt keeps its settings."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from _closed_over(part, parents)
    elif isinstance(value, FunctionType) and value not in parents:
        for name, _, held in _cells(value):
            if _is_torchopts(value):
                yield name, held
            yield from _closed_over(held, (*parents, value))


def _repaired(value: Any, first_call: bool, parents: tuple[Any, ...] = ()) -> Any:
    """Copy an update function, and those that it closes over, without three faults of torchopt.

    - Momentum keeps a `first_call` flag outside the state, so a replayed or resumed step differs.
    - `clip_grad_norm` detaches the norm, so its derivative is wrong.
    - `adamw` crashes on any tensor that its mask leaves out.
    """
    if isinstance(value, tuple | list):
        parts = [_repaired(part, first_call, parents) for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        if isinstance(value, GradientTransformation):
            return GradientTransformation(*parts)
        return value._make(parts) if hasattr(value, "_make") else type(value)(parts)
    if not isinstance(value, FunctionType) or value in parents:
        return value
    if (value.__module__, value.__name__) == ("torchopt.clip", "update_fn"):
        return _differentiable_clip(value)
    cells = []
    for name, cell, held in _cells(value):
        if name == "first_call" and _is_torchopts(value):
            cells.append(CellType(first_call))
        elif name == "tree_map" and value.__qualname__.startswith("_add_decayed_weights."):
            cells.append(CellType(pytree.tree_map))
        else:
            new = _repaired(held, first_call, (*parents, value))
            cells.append(cell if new is held else CellType(new))
    if all(new is old for new, old in zip(cells, value.__closure__ or (), strict=True)):
        return value
    copy = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, tuple(cells))
    copy.__kwdefaults__ = value.__kwdefaults__
    return copy


def _differentiable_clip(original: FunctionType) -> Callable[..., Any]:
    settings = {name: held for name, _, held in _cells(original)}
    limit, order = settings["max_norm"], settings["norm_type"]

    def update(updates: Any, state: Any, *, params: Any = None, inplace: bool = False) -> Any:
        leaves = pytree.tree_leaves(updates)
        if not any(leaf.requires_grad for leaf in leaves):
            return original(updates, state, params=params, inplace=inplace)
        length = torch.linalg.vector_norm(torch.cat([leaf.flatten() for leaf in leaves]), order)
        if length + 1e-6 <= limit:
            return updates, state
        factor = limit / (length + 1e-6)
        return pytree.tree_map(lambda leaf: leaf * factor, updates), state

    return update
