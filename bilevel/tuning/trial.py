"""One trial of a study, as a worker runs it: with no access to the study's database."""

import math
import statistics
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import optuna
from optuna.trial import FrozenTrial, TrialState

from bilevel.config.search import Direction
from bilevel.config.tables import Table
from bilevel.runs.failures import describe
from bilevel.runs.job import Job, limited_threads
from bilevel.storage.metrics import TOO_SHORT, Row, require_column, score
from solvers.errors import BilevelError, BilevelWarning

STAGES = 10


@dataclass
class Outcome:
    number: int
    state: TrialState = TrialState.COMPLETE
    scores: list[float] = field(default_factory=list)
    """The score after each tenth of the run."""
    cause: str = ""


@dataclass(frozen=True)
class Goal:
    kind: type[Job]
    metric: str
    direction: Direction


def run_trial(goal: Goal, number: int, table: Table, rivals: list[FrozenTrial]) -> Outcome:
    """Run the config, and stop early if it falls behind the median of `rivals`."""
    outcome = Outcome(number)
    with quiet_optuna(), warnings.catch_warnings():
        warnings.simplefilter("ignore", BilevelWarning)
        pruner = optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=2)
        study = optuna.create_study(direction=goal.direction, pruner=pruner)
        study.add_trials(rivals)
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
    config = goal.kind.config_type.load(table, run_code=True)
    with limited_threads(config.threads or 1), ExitStack() as held:
        seeds = config.seeds or (config.seed,)
        jobs = [goal.kind(config.model_copy(update={"seed": seed})) for seed in seeds]
        for job in jobs:
            held.callback(job.close)
        histories: list[list[Row]] = [[] for _ in jobs]
        for stage in range(1, STAGES + 1):
            for job, rows in zip(jobs, histories, strict=True):
                while not rows or job.progress < config.length * stage / STAGES:
                    if job.progress >= config.length:
                        raise BilevelError(TOO_SHORT)
                    rows += job.advance()
                    if job.diverged or (rows and rows[-1].get("status") == "diverged"):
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            yield
    finally:
        optuna.logging.set_verbosity(before)
