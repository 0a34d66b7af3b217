"""Reads a recipe, and what its `settings` return, into the plan and moments that solvers take."""

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from torch import Tensor, optim

from bilevel.recipes.recipe import Recipe, is_torchopt_object, names_torchopt
from bilevel.recipes.torch_optimizer import (
    KINDS,
    RateScaling,
    Schedule,
    groups_of,
    moments_of,
    settings_of,
)
from bilevel.trees.structure import Structure
from solvers.errors import ProblemError
from solvers.inner.optimizers import Moments, Torchopt, resolve_optimizer
from solvers.inner.plan import ByGroup, Plan
from solvers.inner.rules import Value
from solvers.settings import nearest
from solvers.vectors import Layout, Tensors

if TYPE_CHECKING:
    from solvers.inner.torchopt_adapter import TorchoptAdapter


class RecipeSnapshot:
    """A snapshot of a recipe, which later changes to the user's objects do not affect."""

    def __init__(self, recipe: Recipe, structure: Structure, layout: Layout) -> None:
        self._recipe, self._layout = recipe, layout
        optimizer, spec = recipe.optimizer, recipe.first_order()
        self.moments: Moments = {}
        self._groups: list[int | None] = [0] * len(structure.tensors)
        self._constant = [spec.values()]
        if isinstance(optimizer, optim.Optimizer):
            self._groups, self._constant = groups_of(optimizer, structure), settings_of(optimizer)
            self.moments = moments_of(optimizer, structure, layout)
        scheduler, interval = recipe.scheduler, recipe.scheduler_interval
        self._schedule = Schedule(scheduler, interval) if scheduler else None
        self._scaling = RateScaling(scheduler, interval) if scheduler and recipe.settings else None
        self._clipping = {
            name: _by_group(name, limit, len(self._constant), layout)
            for name, limit in recipe.clipping().items()
        }
        numbers = next(kind.numbers for kind in KINDS.values() if kind.spec.name == spec.name)
        learnable = f"lr weight_decay {numbers}"
        self._torchopt: TorchoptAdapter | None = None
        if is_torchopt_object(optimizer):
            self._torchopt, learnable = _adapt(optimizer, structure, layout, has_own_rate=True), ""
        elif names_torchopt(optimizer):
            named = resolve_optimizer(optimizer)  # type: ignore[arg-type]
            assert isinstance(named, Torchopt)
            self._torchopt = _adapt(named.transformation(), structure, layout, has_own_rate=False)
            learnable = "lr" if named.optimizer == "adamw" else "lr weight_decay"
        self._learnable = f"{learnable} clip_grad_norm clip_grad_value".split()

    def plan(self, build_hyper: Callable[[Tensors], Any], tasks: int | None = None) -> Plan:
        learn = self._recipe.settings

        def settings(hyper: Tensors, step: int) -> ByGroup:
            groups = self._schedule.at(step) if self._schedule else self._constant
            own: ByGroup = {name: _shared([g[name] for g in groups]) for name in groups[0]}
            if learn is None:
                return own | self._clipping
            given = learn(build_hyper(hyper), step)
            if self._torchopt and isinstance(given, Mapping):
                for name in given.keys() - set(self._learnable):
                    raise ProblemError(
                        f"settings returned {name!r}, but around this torchopt optimiser it can "
                        f'set only {", ".join(self._learnable)}. With {{"name": "torchopt", '
                        '"optimizer": ...} it can set lr, and with a torch.optim optimiser every '
                        "continuous setting."
                    )
            learned = _read_settings(given, self._learnable, len(groups), self._layout)
            return own | self._clipping | self._scheduled(learned, groups, step)

        return Plan(
            self._layout,
            self._groups,
            settings,
            varies=bool(self._schedule or learn),
            is_learned=learn is not None,
            accumulate=self._recipe.accumulate,
            tasks=tasks or 1,
            torchopt=self._torchopt,
        )

    def _scheduled(self, learned: ByGroup, groups: list[dict[str, float]], step: int) -> ByGroup:
        """Apply the scheduler to a learned rate. Refuse any other setting that both would set."""
        if (schedule := self._schedule) is None:
            return learned
        for name in learned.keys() & groups[0].keys() - {"lr"}:
            if any(
                now[name] != then[name] for now, then in zip(groups, self._constant, strict=True)
            ):
                raise ProblemError(
                    f"Both settings and the {schedule.name} set {name}. Leave it out of settings, "
                    "or make the scheduler with cycle_momentum=False."
                )
        if "lr" not in learned:
            return learned
        assert self._scaling is not None
        lr, lines = learned["lr"], self._scaling.at(step)
        if not isinstance(lr, list) and len(set(lines)) == 1:
            return learned | {"lr": _on_line(lr, *lines[0])}
        rates = lr if isinstance(lr, list) else [lr] * len(lines)
        return learned | {"lr": [_on_line(r, *line) for r, line in zip(rates, lines, strict=True)]}


def _adapt(
    transformation: Any, structure: Structure, layout: Layout, has_own_rate: bool
) -> "TorchoptAdapter":
    from solvers.inner.torchopt_adapter import TorchoptAdapter

    tree = structure.build(structure.tensors, structure.buffers)
    has_tasks = len(layout.shapes[0]) > structure.tensors[0].ndim
    # A named optimiser treats every entry alike, so it can step all tasks in one call.
    tasks = layout.shapes[0][0] if has_tasks and has_own_rate else None
    return TorchoptAdapter(transformation, layout, tree, structure.tensors, tasks, has_own_rate)


def _on_line(rate: Value, factor: float, floor: float) -> Value:
    return rate * factor + floor if floor else rate * factor


def _shared(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values


_BELOW_ONE = {"beta1", "beta2", "alpha"}


def _read_settings(given: object, known: Collection[str], groups: int, layout: Layout) -> ByGroup:
    """Check what a recipe's `settings` returned. `betas` becomes beta1 and beta2, as in `known`."""
    if not isinstance(given, Mapping):
        raise ProblemError(
            f'settings must return a dict, as in {{"lr": hyper["lr"]}}, not {type(given).__name__}.'
        )
    public = {"betas" if name.startswith("beta") else name for name in known}
    found: dict[str, Any] = {}
    for name, value in given.items():
        if name not in public:
            raise ProblemError(
                f"settings returned {name!r}, which is no continuous setting of this optimiser. "
                f"{nearest(name, public)}"
            )
        found |= _betas(value) if name == "betas" else {name: value}
    return {name: _by_group(name, value, groups, layout) for name, value in found.items()}


def _by_group(name: str, value: Any, groups: int, layout: Layout) -> Value | list[Value]:
    if not _is_several(value):
        return _scalar(name, value, layout)
    if len(value) != groups:
        raise ProblemError(
            f"{name} has {len(value)} values, but the optimiser has {groups} "
            f"group{'s' * (groups > 1)}. Give one value, or one for each group."
        )
    return [_scalar(name, own, layout) for own in value]


def _is_several(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, Tensor) and value.numel() != 1)


def _betas(value: Any) -> dict[str, Any]:
    several = _is_several(value) and len(value) > 0 and _is_several(value[0])
    pairs = value if several else [value]
    if not all(_is_several(pair) and len(pair) == 2 for pair in pairs):
        raise ProblemError("betas must be a pair, or a list with a pair for each group.")
    first, second = map(list, zip(*pairs, strict=True)) if several else value
    return {"beta1": first, "beta2": second}


def _scalar(name: str, value: Any, layout: Layout) -> Value:
    is_tensor = isinstance(value, Tensor) and value.numel() == 1
    if not is_tensor and (not isinstance(value, Real) or isinstance(value, bool)):
        raise ProblemError(
            f"{name} must be a number or a tensor with one entry, not "
            f"{getattr(value, 'shape', value)!r}. For a rate for each weight, use inner_lr."
        )
    number = value.item() if is_tensor else float(value)
    limit = 1 if name in _BELOW_ONE else math.inf
    if not (0 <= number < limit or (number == math.inf and name.startswith("clip"))):
        wanted = "from 0 to below 1" if name in _BELOW_ONE else "finite, and 0 or more"
        raise ProblemError(
            f"settings gave {name}={number:.6g}, but it must be {wanted}. Keep hyper in its range "
            "with Problem(constraints=...)."
        )
    if not is_tensor:
        return number
    return (value.reshape(()) if value.ndim else value).to(layout.device, layout.dtype)
