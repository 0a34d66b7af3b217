"""What a `torch.optim` object holds, and the settings that its scheduler will give it."""

import copy
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim
from torch.optim.lr_scheduler import LRScheduler

from bilevel.trees.structure import Structure
from solvers.errors import ConfigError, ProblemError
from solvers.inner.optimizers import Adagrad, Adam, AdamW, FirstOrder, Moments, RmsProp, Sgd
from solvers.torch_private import has_step_hooks
from solvers.vectors import Layout


class Kind(NamedTuple):
    """How one class of `torch.optim` maps to a built-in optimiser."""

    spec: FirstOrder
    numbers: str
    """The names of the continuous settings other than lr and weight_decay."""
    flags: str
    """The names of the flags other than maximize."""
    moments: Mapping[str, str]
    """The built-in name for each of torch's state tensors."""


_RATES = {"lr", "initial_lr", "max_lr", "min_lr"}
"""The keys of a parameter group that are proportional to its base learning rate."""
_ADAM = (
    "beta1 beta2 eps",
    "amsgrad decoupled_weight_decay",
    {"exp_avg": "mean", "exp_avg_sq": "square", "max_exp_avg_sq": "peak"},
)
KINDS: dict[type, Kind] = {
    optim.SGD: Kind(Sgd(), "momentum dampening", "nesterov", {"momentum_buffer": "velocity"}),
    optim.Adam: Kind(Adam(), *_ADAM),
    optim.AdamW: Kind(AdamW(), *_ADAM),
    optim.RMSprop: Kind(
        RmsProp(),
        "alpha eps momentum",
        "centered",
        {"square_avg": "square", "grad_avg": "mean", "momentum_buffer": "velocity"},
    ),
    optim.Adagrad: Kind(Adagrad(), "lr_decay eps initial_accumulator_value", "", {"sum": "sum"}),
}


def kind_of(optimizer: optim.Optimizer) -> Kind:
    name = type(optimizer).__name__
    if type(optimizer) not in KINDS:
        raise ConfigError(
            f"{name} cannot be followed: use torch.optim's own SGD, Adam, AdamW, RMSprop or "
            'Adagrad. An implicit solver also takes "lbfgs", or a function '
            "(params, hyper) -> params that runs any optimiser."
        )
    if has_step_hooks(optimizer):
        raise ConfigError(
            f"This {name} has step hooks, which cannot be followed. Remove them. Clipping and "
            "schedules belong in bilevel.Recipe."
        )
    return KINDS[type(optimizer)]


def settings_of(optimizer: optim.Optimizer) -> list[dict[str, float]]:
    kind = KINDS[type(optimizer)]
    names = f"lr weight_decay maximize {kind.numbers} {kind.flags}".split()
    groups = []
    for group in optimizer.param_groups:
        # A group may hold a flag that this version of torch ignores.
        found = kind.spec.values() | {k: v for k, v in group.items() if k in optimizer.defaults}
        if "betas" in group:
            found["beta1"], found["beta2"] = group["betas"]
        groups.append({name: _number(name, found.get(name, 0)) for name in names})
    return groups


def groups_of(optimizer: optim.Optimizer, structure: Structure) -> list[int | None]:
    """Return the index of the parameter group that holds each of the structure's tensors."""
    own, found = set(map(id, structure.tensors)), {}
    for index, group in enumerate(optimizer.param_groups):
        for tensor in group["params"]:
            if id(tensor) in found:
                raise ProblemError("The optimiser holds a tensor twice. List each one once.")
            if id(tensor) in own:
                found[id(tensor)] = index
            elif tensor.requires_grad:
                raise ProblemError(
                    f"The {type(optimizer).__name__} holds a tensor of shape {tuple(tensor.shape)} "
                    f"that is not in {structure.role}. Make the optimiser from the very tensors or "
                    f"module that you give as {structure.role}, not from a copy."
                )
    if not found:
        raise ProblemError(f"The optimiser holds no tensor of {structure.role} that may change.")
    return [found.get(id(tensor)) for tensor in structure.tensors]


def moments_of(optimizer: optim.Optimizer, structure: Structure, layout: Layout) -> Moments:
    """Copy the optimiser's state into vectors. Every task starts from the same state."""
    states = [optimizer.state.get(tensor, {}) for tensor in structure.tensors]
    if not any(states):
        return {}

    def vector(entry: Callable[[dict[str, Any]], Any]) -> Tensor:
        pieces = (
            torch.as_tensor(entry(state), dtype=layout.dtype, device=layout.device).expand(shape)
            for state, shape in zip(states, layout.shapes, strict=True)
        )
        return layout.join([piece.detach() for piece in pieces]).clone()

    def moment(name: str) -> Tensor:
        start = optimizer.defaults.get("initial_accumulator_value", 0.0)
        return vector(lambda state: start if state.get(name) is None else state[name].to_dense())

    moments = {
        ours: moment(name)
        for name, ours in KINDS[type(optimizer)].moments.items()
        if any(state.get(name) is not None for state in states)
    }
    counts = [_steps_taken(state) for state in states]
    if len(set(counts)) == 1:
        return moments | {"count": torch.tensor(counts[0], dtype=torch.double)}
    sizes = torch.tensor(layout.sizes)
    each = torch.tensor(counts, dtype=torch.int32).repeat_interleave(sizes)
    return moments | {"count": each.to(layout.device)}


def _steps_taken(state: dict[str, Any]) -> int:
    """Return a tensor's step count. SGD has none, and needs only to know whether it has begun."""
    return int(state.get("step", state.get("momentum_buffer") is not None))


def _number(name: str, value: Any) -> float:
    if getattr(value, "requires_grad", False):
        raise ConfigError(
            f"The optimiser's {name} requires grad. To learn it, put it in hyper and return it "
            "from the settings of a bilevel.Recipe."
        )
    return float(value)


class Schedule:
    def __init__(self, scheduler: LRScheduler, interval: int, scale: float = 1) -> None:
        """`scale` multiplies the base learning rates with which the optimiser was made."""
        optimizer = scheduler.optimizer
        copies: dict[int, Any] = {id(p): p for g in optimizer.param_groups for p in g["params"]}
        copies[id(optimizer.state)] = defaultdict(dict)
        self._copy = copy.deepcopy(scheduler, copies)
        for group in self._copy.optimizer.param_groups:
            group.update({key: scale * group[key] for key in _RATES & group.keys()})
        for part in copies.values():  # a scheduler may hold others
            if isinstance(part, LRScheduler) and hasattr(part, "base_lrs"):
                part.base_lrs = [scale * rate for rate in part.base_lrs]
        self.interval = interval
        self.name = type(scheduler).__name__
        self._names = list(settings_of(optimizer)[0])
        self._rows = [self._row()]
        self.base_rates = [
            float(group.get("max_lr", group.get("initial_lr", group["lr"])))
            for group in optimizer.param_groups
        ]

    def at(self, step: int) -> list[dict[str, float]]:
        index = step // self.interval
        while len(self._rows) <= index:
            self._advance(step)
        return [dict(zip(self._names, group, strict=True)) for group in self._rows[index]]

    def _advance(self, step: int) -> None:
        try:
            # Silence torch's warning that no optimiser step was taken.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                self._copy.step()
        except ValueError as error:
            raise ProblemError(
                f"The {self.name} has no rate for step {step + 1}: {str(error).rstrip('.')}. Make "
                "it longer, take fewer steps, or start each solve afresh with warm_start=False."
            ) from error
        self._rows.append(self._row())

    def _row(self) -> list[tuple[float, ...]]:
        return [tuple(group.values()) for group in settings_of(self._copy.optimizer)]


class RateScaling:
    """A schedule as a linear function of its base rate, so that the base rate can be learned."""

    def __init__(self, scheduler: LRScheduler, interval: int) -> None:
        self._schedules = [Schedule(scheduler, interval, scale) for scale in (0.5, 1, 2)]
        self._is_torchs = type(scheduler).__module__.startswith("torch.")

    def at(self, step: int) -> list[tuple[float, float]]:
        """Return each group's factor and offset: rate = factor · base rate + offset."""
        own, lines = self._schedules[1], []
        rates = ([group["lr"] for group in schedule.at(step)] for schedule in self._schedules)
        for base, half, whole, double in zip(own.base_rates, *rates, strict=True):
            if not base:
                raise ProblemError(
                    f"The {own.name} cannot scale the lr from settings, as a group's own is 0. "
                    "Make the optimiser with a rate above 0."
                )
            is_line = math.isclose(3 * whole, 2 * half + double, rel_tol=1e-6, abs_tol=1e-9 * base)
            # A third-party scheduler may keep its base rate where scaling does not reach it.
            ignores_scale = half == double != 0 and not (self._is_torchs or self._follows_scale)
            if ignores_scale or not is_line:
                raise ProblemError(
                    f"The {own.name} cannot take the lr from settings, as its rate in step "
                    f"{step + 1} is no linear function of its base_lrs. Leave the scheduler out, "
                    "and write the whole schedule in settings."
                )
            lines.append(((double - whole) / base, 2 * whole - double))
        return lines

    @property
    def _follows_scale(self) -> bool:
        """Whether scaling the base rate changed the rate after the scheduler's first step."""
        half, _, double = (s.at(s.interval) for s in self._schedules)
        return half != double
