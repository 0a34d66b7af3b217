"""One trial of a study: its config, and its run in a worker that has no database access."""

import math
import statistics
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import optuna
from optuna.exceptions import ExperimentalWarning
from optuna.trial import FrozenTrial, TrialState

from bilevel.config.experiment import Experiment
from bilevel.config.search import Direction, Range, Search
from bilevel.config.tables import CHOSEN_BY_NAME, Table, applies, flatten, override
from bilevel.runs.failures import describe
from bilevel.runs.job import Job, limited_threads
from bilevel.storage.metrics import TOO_SHORT, Row, require_column, score
from solvers.errors import BilevelError, BilevelWarning, ConfigError

STAGES = 10
"""A trial is scored this many times, and may be pruned after each score but the last."""


class SearchSpace:
    """Makes each trial's config. Every key and bound is validated before the first trial."""

    def __init__(self, config: Experiment, search: Search) -> None:
        self.config_type = type(config)
        self.base = {key: value for key, value in config.table().items() if key != "tune"}
        # Names come first, as they decide which of the other keys a trial has.
        keys = sorted(search.space, key=lambda key: (not _is_name(key), key))
        self.dimensions = {key: search.space[key] for key in keys}
        self.continuous: set[str] = set()
        variants = [self.base] + [
            override(self.base, {key: name})
            for key in filter(_is_name, keys)
            for name in self._extremes(key)
        ]
        for key in keys:
            # If no solver or optimiser has the key, validating the base config gives the error.
            table = next((table for table in reversed(variants) if applies(table, key)), self.base)
            values = [self._validated(table, key, value) for value in self._extremes(key)]
            if any(isinstance(value, float) for value in values):
                self.continuous.add(key)

    def suggest(self, trial: optuna.Trial) -> None:
        for key, values in self.dimensions.items():
            if not applies(self.table(trial.params), key):
                continue
            if not isinstance(values, Range):
                trial.suggest_categorical(key, values)
            elif key in self.continuous:
                trial.suggest_float(key, values.low, values.high, log=values.log)
            else:
                trial.suggest_int(key, int(values.low), int(values.high), log=values.log)

    def table(self, chosen: Mapping[str, Any]) -> Table:
        return override(self.base, chosen)

    def _extremes(self, key: str) -> tuple[Any, ...]:
        values = self.dimensions[key]
        return (values.low, values.high) if isinstance(values, Range) else values

    def _validated(self, table: Table, key: str, value: Any) -> Any:
        try:
            return flatten(self.config_type.load(table, {key: value}).table()).get(key)
        except ConfigError as error:
            raise ConfigError(f"tune.space: {error}") from None


def _is_name(key: str) -> bool:
    return key.removesuffix(".name") in CHOSEN_BY_NAME


@dataclass
class TrialResult:
    number: int
    state: TrialState = TrialState.COMPLETE
    scores: list[float] = field(default_factory=list)
    """The score after each tenth of the run."""
    cause: str = ""


@dataclass(frozen=True)
class Goal:
    job_type: type[Job]
    metric: str
    direction: Direction


def run_trial(goal: Goal, number: int, table: Table, earlier: list[FrozenTrial]) -> TrialResult:
    """Run the config, and stop early if it falls behind the median of the `earlier` trials."""
    outcome = TrialResult(number)
    with quiet_optuna(), warnings.catch_warnings(action="ignore", category=BilevelWarning):
        pruner = optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=2)
        study = optuna.create_study(direction=goal.direction, pruner=pruner)
        study.add_trials(earlier)
        trial = study.ask()
        try:
            for stage, value in enumerate(_stages(goal, table)):
                outcome.scores.append(value)
                trial.report(value, stage)
                if stage < STAGES - 1 and trial.should_prune():
                    outcome.state = TrialState.PRUNED
                    break
        except (Exception, SystemExit) as error:
            outcome.state, outcome.cause = TrialState.FAIL, describe(error)
    return outcome


def _stages(goal: Goal, table: Table) -> Iterator[float]:
    """Advance all seeds a tenth of the way at a time, and yield their mean score."""
    config = goal.job_type.config_type.load(table, run_code=True)
    with limited_threads(config.threads or 1), ExitStack() as held:
        seeds = config.seeds or (config.seed,)
        jobs = [goal.job_type(config.model_copy(update={"seed": seed})) for seed in seeds]
        for job in jobs:
            held.callback(job.close)
        histories: list[list[Row]] = [[] for _ in jobs]
        for stage in range(1, STAGES + 1):
            for job, rows in zip(jobs, histories, strict=True):
                while not rows or job.progress < config.length * stage / STAGES:
                    if job.progress >= config.length:
                        raise BilevelError(TOO_SHORT)
                    rows += job.advance()
                    if job.diverged:
                        raise BilevelError(f"The solver diverged at step {job.progress}.")
                require_column(rows, goal.metric)
            value = statistics.fmean(score(rows, goal.metric) for rows in histories)
            if not math.isfinite(value):
                raise BilevelError(f"{goal.metric} became {value}.")
            yield value


@contextmanager
def quiet_optuna() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(before)
