"""The settings that a scheduler will give, found by stepping a copy of it."""

import copy
import warnings
from collections import defaultdict
from typing import Any

from torch.optim.lr_scheduler import LRScheduler

from bilevel.recipes.torch_optimizer import settings_of
from solvers.errors import ProblemError


class Schedule:
    def __init__(self, scheduler: LRScheduler, interval: int) -> None:
        optimizer = scheduler.optimizer
        shared: dict[int, Any] = {id(p): p for g in optimizer.param_groups for p in g["params"]}
        self._copy = copy.deepcopy(scheduler, shared | {id(optimizer.state): defaultdict(dict)})
        self._interval = interval
        self.name = type(scheduler).__name__
        self._names = list(settings_of(optimizer)[0])
        self._rows = [self._row()]
        self.base_rates = [
            float(group.get("max_lr", group.get("initial_lr", group["lr"])))
            for group in optimizer.param_groups
        ]
        """Each group's rate that the schedule is a multiple of."""

    def at(self, step: int) -> list[dict[str, float]]:
        """Each group's settings in this step of the optimiser."""
        index = step // self._interval
        while len(self._rows) <= index:
            self._advance(step)
        return [dict(zip(self._names, group, strict=True)) for group in self._rows[index]]

    def _advance(self, step: int) -> None:
        try:
            with warnings.catch_warnings():  # that the copy's optimiser has taken no step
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
