"""Reads a recipe, and what its `settings` return, into the plan and moments that solvers take."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from torch import optim

from bilevel.recipes.learned_settings import by_group, read_settings
from bilevel.recipes.recipe import Recipe, is_torchopt_object, names_torchopt
from bilevel.recipes.schedule import Response, Schedule
from bilevel.recipes.torch_optimizer import KINDS, groups_of, moments_of, settings_of
from bilevel.trees.structure import Structure
from solvers.errors import ProblemError
from solvers.inner.optimizers import Moments, Torchopt, resolve_optimizer
from solvers.inner.plan import ByGroup, Plan
from solvers.inner.rules import Value
from solvers.vectors import Layout, Tensors

if TYPE_CHECKING:
    from solvers.inner.torchopt_adapter import TorchoptAdapter


class Reading:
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
        self._response = Response(scheduler, interval) if scheduler and recipe.settings else None
        self._clipping = {
            name: by_group(name, limit, len(self._constant), layout)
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
        self._steerable = f"{learnable} clip_grad_norm clip_grad_value".split()

    def plan(self, build_hyper: Callable[[Tensors], Any], tasks: int | None = None) -> Plan:
        steer = self._recipe.settings

        def settings(hyper: Tensors, step: int) -> ByGroup:
            groups = self._schedule.at(step) if self._schedule else self._constant
            own: ByGroup = {name: _shared([g[name] for g in groups]) for name in groups[0]}
            if steer is None:
                return own | self._clipping
            given = steer(build_hyper(hyper), step)
            if self._torchopt and isinstance(given, Mapping):
                _require_outside_torchopt(given, self._steerable)
            steered = read_settings(given, self._steerable, len(groups), self._layout)
            return own | self._clipping | self._scheduled(steered, groups, step)

        return Plan(
            self._layout,
            self._groups,
            settings,
            varies=bool(self._schedule or steer),
            is_steered=steer is not None,
            accumulate=self._recipe.accumulate,
            tasks=tasks or 1,
            torchopt=self._torchopt,
        )

    def _scheduled(self, steered: ByGroup, groups: list[dict[str, float]], step: int) -> ByGroup:
        """Apply the scheduler to a learned rate. Refuse any other setting that both would set."""
        if (schedule := self._schedule) is None:
            return steered
        for name in steered.keys() & groups[0].keys() - {"lr"}:
            if any(
                now[name] != then[name] for now, then in zip(groups, self._constant, strict=True)
            ):
                raise ProblemError(
                    f"Both settings and the {schedule.name} set {name}. Leave it out of settings, "
                    "or make the scheduler with cycle_momentum=False."
                )
        if "lr" not in steered:
            return steered
        assert self._response is not None
        lr, lines = steered["lr"], self._response.at(step)
        if not isinstance(lr, list) and len(set(lines)) == 1:
            return steered | {"lr": _on_line(lr, *lines[0])}
        rates = lr if isinstance(lr, list) else [lr] * len(lines)
        return steered | {"lr": [_on_line(r, *line) for r, line in zip(rates, lines, strict=True)]}


def _adapt(
    transformation: Any, structure: Structure, layout: Layout, has_own_rate: bool
) -> "TorchoptAdapter":
    from solvers.inner.torchopt_adapter import TorchoptAdapter

    tree = structure.build(structure.tensors, structure.buffers)
    has_tasks = len(layout.shapes[0]) > structure.tensors[0].ndim
    # A named optimiser treats every entry alike, so it can step all tasks in one call.
    tasks = layout.shapes[0][0] if has_tasks and has_own_rate else None
    return TorchoptAdapter(transformation, layout, tree, structure.tensors, tasks, has_own_rate)


def _require_outside_torchopt(given: Mapping[str, Any], learnable: list[str]) -> None:
    for name in given.keys() - set(learnable):
        raise ProblemError(
            f"settings returned {name!r}, but around this torchopt optimiser it can set only "
            f'{", ".join(learnable)}. With {{"name": "torchopt", "optimizer": ...}} it can set '
            "lr, and with a torch.optim optimiser every continuous setting."
        )


def _on_line(rate: Value, factor: float, floor: float) -> Value:
    return rate * factor + floor if floor else rate * factor


def _shared(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values
