"""Time each tuner in CPU seconds, and score the settings that it finds with a plain loop."""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import optuna
import torch

from recipe_study import tuners
from recipe_study.recipe import DEFAULTS, train, validation_loss
from recipe_study.tasks import TASKS, TuningTask, loss
from recipe_study.tuners import Hyper

Result = dict[str, float]
"""Holds each `Point`'s fields under keys like `test 0`, the last settings and total `seconds`."""

SEARCHING = 0.7
"""The "short runs" tuner spends this share of its time on short runs."""


class Point(NamedTuple):
    seconds: float
    validation: float
    test: float


def optuna_trials(name: str, seed: int, trials: int) -> Result:
    task, study = _task(name, seed), tuners.new_study(seed)
    found = _scored(task, list(_timed(tuners.by_optuna(task, study, trials))))
    return found | {"pruned": len(study.get_trials(states=[optuna.trial.TrialState.PRUNED]))}


def within(tuner: str, name: str, seed: int, seconds: float) -> Result:
    """Run a tuner for so many CPU seconds. A step that ends after them is discarded."""
    task = _task(name, seed)
    tuning = {
        "scouting": tuners.by_gradient(task),
        "whole runs": tuners.by_gradient(task, scout=False),
        "short runs": tuners.by_optuna_on_short_runs(
            task, tuners.new_study(seed), SEARCHING * seconds
        ),
    }[tuner]
    return _scored(task, list(itertools.takewhile(lambda at: at[0] <= seconds, _timed(tuning))))


def points(result: Result) -> list[Point]:
    """Return a point for the defaults, and then one for each change of settings."""
    numbers = itertools.takewhile(lambda n: f"seconds {n}" in result, itertools.count())
    return [Point(*(result[f"{field} {n}"] for field in Point._fields)) for n in numbers]


def _scored(task: TuningTask, path: list[tuple[float, Hyper]]) -> Result:
    path = [(0.0, DEFAULTS), *path]
    changes = [next(same) for _, same in itertools.groupby(path, key=lambda at: at[1])]
    result, started = {"seconds": path[-1][0], **path[-1][1]}, time.process_time()
    for number, (seconds, hyper) in enumerate(changes):
        model = train(task, hyper)
        with torch.no_grad():
            point = Point(seconds, validation_loss(task, model), loss(model, task.test).item())
        result |= {f"{field} {number}": value for field, value in point._asdict().items()}
    # The time of one run shows whether the machine's speed changed between two tuners.
    return result | {"one run": (time.process_time() - started) / len(changes)}


def _timed(tuning: Iterator[Hyper]) -> Iterator[tuple[float, Hyper]]:
    """Add the tuner's CPU time so far to each of its results, leaving out the caller's time."""
    seconds, started = 0.0, time.process_time()
    for hyper in tuning:
        seconds += time.process_time() - started
        yield seconds, hyper
        started = time.process_time()


@functools.cache
def _task(name: str, seed: int) -> TuningTask:
    """Make the task, after a tiny run of both tuners so that neither is timed loading code."""
    tiny = TASKS[name](seed, steps=tuners.REPORTS)
    next(tuners.by_optuna(tiny, tuners.new_study(seed), 1))
    next(tuners.by_gradient(tiny))
    return TASKS[name](seed)
