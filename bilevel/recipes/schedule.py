"""The settings that a scheduler will give, found by stepping a copy of it."""

import copy
import math
import warnings
from collections import defaultdict
from typing import Any

from torch.optim.lr_scheduler import LRScheduler

from bilevel.recipes.torch_optimizer import settings_of
from solvers.errors import ProblemError

_RATES = {"lr", "initial_lr", "max_lr", "min_lr"}
"""The keys of a parameter group that are proportional to its base learning rate."""


class Schedule:
    """A scheduler's settings at any step, found by stepping a copy of it."""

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
        """Each group's base learning rate."""

    def at(self, step: int) -> list[dict[str, float]]:
        """Return each group's settings at this step of the optimiser."""
        index = step // self.interval
        while len(self._rows) <= index:
            self._advance(step)
        return [dict(zip(self._names, group, strict=True)) for group in self._rows[index]]

    def _advance(self, step: int) -> None:
        try:
            with warnings.catch_warnings():  # torch warns that no optimiser step was taken
                warnings.simplefilter("ignore", UserWarning)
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
