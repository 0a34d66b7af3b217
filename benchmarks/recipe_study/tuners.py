"""Ways to tune the recipe. Each yields its best settings so far, after every step or trial."""

import functools
import time
from collections.abc import Iterator

import optuna
from torch import nn

import bilevel
from recipe_study.recipe import DEFAULTS, SETTINGS, as_problem, train, validation_loss
from recipe_study.tasks import TuningTask

Hyper = dict[str, float]

REPORTS = 5
"""A trial's validation loss is measured after each fifth, for the pruner."""


def by_gradient(task: TuningTask, scout: bool = True) -> Iterator[Hyper]:
    """Tune with the line search. The runs fit in memory, so they need no checkpoints."""
    trainer = bilevel.Trainer(as_problem(task), "unrolled", {"name": "line_search", "scout": scout})
    while True:
        trainer.step()
        yield {name: value.item() for name, value in trainer.hyper.items()}


def by_optuna(
    task: TuningTask, study: optuna.Study, trials: int, stride: int = 1
) -> Iterator[Hyper]:
    study.enqueue_trial(DEFAULTS)
    for _ in range(trials):
        study.optimize(functools.partial(_trial, task, stride), 1)
        yield study.best_params


def by_optuna_on_short_runs(
    task: TuningTask, study: optuna.Study, seconds: float
) -> Iterator[Hyper]:
    """Search on quarter-length runs for `seconds`, then try the best trials as whole runs."""
    end = time.process_time() + seconds
    for hyper in by_optuna(task, study, trials=10**6, stride=4):
        if time.process_time() > end:
            yield hyper
            break
    finished = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
    tried = []
    for trial in sorted(finished, key=lambda trial: trial.values):
        tried.append((validation_loss(task, train(task, trial.params)), trial.params))
        yield min(tried, key=lambda pair: pair[0])[1]


def new_study(seed: int) -> optuna.Study:
    """Make a study with TPE and the median pruner, both at Optuna's defaults."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler, pruner = optuna.samplers.TPESampler(seed=seed), optuna.pruners.MedianPruner()
    return optuna.create_study(sampler=sampler, pruner=pruner)


def _trial(task: TuningTask, stride: int, trial: optuna.Trial) -> float:
    def report(model: nn.Module, step: int) -> None:
        if step % (steps // REPORTS) == 0 and step < steps:
            trial.report(validation_loss(task, model), step)
            if trial.should_prune():
                raise optuna.TrialPruned

    steps = task.steps // stride
    hyper = {k: trial.suggest_float(k, s.low, s.high, log=True) for k, s in SETTINGS.items()}
    return validation_loss(task, train(task, hyper, report, stride))
