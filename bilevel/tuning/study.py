"""An Optuna study around the gradient-based loop.

Trials are proposed in batches of a fixed size, and each is judged only against earlier batches.
That is why the results depend neither on the workers nor on interruptions.
"""

import hashlib
import json
import socket
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import optuna
import sqlalchemy
from optuna.trial import FrozenTrial, TrialState

from bilevel.config.experiment import Experiment
from bilevel.config.search import Direction, Search
from bilevel.config.tables import as_toml
from bilevel.display import progress
from bilevel.runs.engines import WorkerCrash, open_engine, repeating
from bilevel.runs.failures import shortened
from bilevel.runs.job import Job
from bilevel.runs.ranks import require_alone
from bilevel.storage.files import write_text
from bilevel.storage.folder import locked_folder, write_summary
from bilevel.storage.metrics import write_csv
from bilevel.storage.plots import TRIALS, plot_folders
from bilevel.tuning.trial import Goal, SearchSpace, TrialResult, quiet_optuna, run_trial
from solvers.errors import BilevelError, ConfigError

_HEARTBEAT_SECONDS = 60
_GRACE_SECONDS = 300
"""A trial of a shared study counts as lost after this long without a heartbeat."""
_LOST = "Its worker was lost: the study heard nothing more from it."


def tune(job_type: type[Job], config: Experiment, folder: Path, resume: bool) -> dict[str, Any]:
    require_alone()
    if (search := config.tune) is None:
        raise ConfigError(
            "tune.space: there is nothing to search. Add a [tune.space] table with lines such as "
            '"optimizer.lr" = { low = 1e-3, high = 1.0, log = true }.'
        )
    if search.metric not in (None, job_type.metric) and not search.direction:
        raise ConfigError(
            f'tune.direction: say whether to "minimize" or "maximize" {search.metric}.'
        )
    goal = Goal(job_type, search.metric or job_type.metric, search.direction or job_type.direction)
    space = SearchSpace(config, search)
    job_type(config)  # a broken problem is reported once, not by every trial
    with (
        quiet_optuna(),
        locked_folder(folder, config, resume, kind="study"),
        open_engine(config.run, search.batch, config.threads or 1) as engine,
    ):
        study = _Study(config, search, goal.direction, folder)
        with progress("trials", search.trials, study.finished(), lines=search.trials) as show:
            while batch := study.next_batch(space):
                earlier = study.earlier(batch[0].number) if search.prune else []
                tasks = [
                    partial(run_trial, goal, trial.number, space.table(trial.params), earlier)
                    for trial in batch
                ]
                for outcome in study.run(batch, engine(tasks)):
                    write_csv(folder / TRIALS, list(map(_row, study.optuna.trials)))
                    show(min(study.finished(), search.trials), _note(outcome, goal.metric))
        return _conclude(study.optuna, goal, space, folder)


class _Study:
    def __init__(
        self, config: Experiment, search: Search, direction: Direction, folder: Path
    ) -> None:
        self.search, self.seed = search, config.seed
        self.owner: str | None = None
        if search.storage:
            # Workers share a study exactly if they have the same settings.
            url, name = search.storage, shared_name(config)
            self.owner = f"{socket.gethostname()}:{folder.resolve()}"
        else:
            file = sqlalchemy.URL.create("sqlite", database=str(folder.resolve() / "study.db"))
            url, name = file.render_as_string(), "bilevel"
        self.storage = _connect(url, shared=self.owner is not None)
        self.optuna = optuna.create_study(
            storage=self.storage, study_name=name, direction=direction, load_if_exists=True
        )

    def finished(self) -> int:
        return sum(trial.state.is_finished() for trial in self.optuna.get_trials(deepcopy=False))

    def earlier(self, number: int) -> list[FrozenTrial]:
        """Return the completed trials of the batches before the batch of trial `number`."""
        complete = self.optuna.get_trials(states=[TrialState.COMPLETE])
        return [trial for trial in complete if trial.number < number - number % self.search.batch]

    def next_batch(self, space: SearchSpace) -> list[optuna.Trial]:
        """Return this folder's interrupted trials, with new trials to fill their batch."""
        batch = [
            self._sampled(optuna.Trial(self.optuna, trial._trial_id), space)
            for trial in self.optuna.get_trials(states=[TrialState.RUNNING])
            if trial.user_attrs.get("owner") == self.owner
        ]
        with heartbeats(self.storage, batch):  # so that our own trials do not count as stale
            optuna.storages.fail_stale_trials(self.optuna)
        while len(batch) < self.search.batch:
            started = len(self.optuna.get_trials(deepcopy=False))
            if started >= self.search.trials or (batch and started % self.search.batch == 0):
                break
            trial = self.optuna.ask()
            if self.owner:
                trial.set_user_attr("owner", self.owner)
            batch.append(self._sampled(trial, space))
        return batch

    def run(self, batch: list[optuna.Trial], results: Iterable[Any]) -> Iterator[TrialResult]:
        """Record and yield each result as it comes, and send heartbeats meanwhile."""
        with heartbeats(self.storage, batch):
            for outcome in results:
                if isinstance(outcome, WorkerCrash):
                    number = batch[outcome.task].number
                    outcome = TrialResult(number, TrialState.FAIL, [], outcome.cause)
                self._record(next(t for t in batch if t.number == outcome.number), outcome)
                yield outcome

    def _record(self, trial: optuna.Trial, outcome: TrialResult) -> None:
        if self.storage.get_trial(trial._trial_id).state.is_finished():
            return  # another host has failed the trial, after too long without a heartbeat
        for stage, value in enumerate(outcome.scores):
            trial.report(value, stage)
        if outcome.cause:
            trial.set_user_attr("cause", outcome.cause)
        final = outcome.scores[-1] if outcome.state == TrialState.COMPLETE else None
        self.optuna.tell(trial, final, outcome.state)

    def _sampled(self, trial: optuna.Trial, space: SearchSpace) -> optuna.Trial:
        # A sampler for each trial leaves no random state to save, or to share between workers.
        seed = (self.seed * 1_000_003 + trial.number) % 2**32
        self.optuna.sampler = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
        space.suggest(trial)
        return trial


@contextmanager
def heartbeats(
    storage: optuna.storages.RDBStorage, trials: Sequence[optuna.Trial]
) -> Iterator[None]:
    """Send heartbeats for trials of a shared study, so that other hosts do not fail them as lost.

    Optuna sends them only from `Study.optimize`, and this module uses `ask` and `tell`.
    """
    if (interval := storage.get_heartbeat_interval()) is None:
        yield
        return

    def beat() -> None:
        for trial in trials:
            storage.record_heartbeat(trial._trial_id)

    def try_to_beat() -> None:
        # The database may be back before the grace period is over.
        with suppress(sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError):
            beat()

    beat()
    with repeating(try_to_beat, interval):
        yield


def shared_name(config: Experiment) -> str:
    """Name a shared study by a hash of the settings that decide its results."""
    settings = json.dumps(config.identity(), sort_keys=True, default=str).encode()
    return f"bilevel-{hashlib.sha256(settings).hexdigest()[:12]}"


def _connect(url: str, shared: bool, attempts: int = 3) -> optuna.storages.RDBStorage:
    interval = _HEARTBEAT_SECONDS if shared else None
    try:
        return optuna.storages.RDBStorage(
            url, heartbeat_interval=interval, grace_period=_GRACE_SECONDS
        )
    except (sqlalchemy.exc.SQLAlchemyError, ImportError) as error:
        if attempts > 1:  # workers that start together race to create the tables
            return _connect(url, shared, attempts - 1)
        cause = str(error.__cause__ or error).splitlines()[0]
        raise BilevelError(
            f"tune.storage: the study's database cannot be opened: {cause}"
        ) from None


def _row(trial: FrozenTrial) -> dict[str, Any]:
    failed = trial.state == TrialState.FAIL
    return {
        "trial": trial.number,
        "state": "failed" if failed else trial.state.name.lower(),
        "score": trial.value,
        "cause": trial.user_attrs.get("cause", _LOST if failed else None),
        **dict(sorted(trial.params.items())),
    }


def _note(outcome: TrialResult, metric: str) -> str:
    if outcome.state == TrialState.FAIL:
        first_line = outcome.cause.partition("\n")[0]
        return f"trial {outcome.number} failed: {shortened(first_line, 200)}"
    return f"trial {outcome.number} {outcome.state.name.lower()}: {metric} {outcome.scores[-1]:.6g}"


def _conclude(study: optuna.Study, goal: Goal, space: SearchSpace, folder: Path) -> dict[str, Any]:
    rows = list(map(_row, study.trials))
    write_csv(folder / TRIALS, rows)
    states = Counter(row["state"] for row in rows)
    if not states["complete"]:
        cause = next((row["cause"] for row in rows if row["cause"]), "Others are still running.")
        raise BilevelError(f"No trial has completed; see {folder / TRIALS}. {shortened(cause)}")
    best = study.best_trial
    winner = space.config_type.load(space.table(best.params), run_code=True)
    write_text(folder / "best.toml", as_toml(winner.table()))
    plot_folders([folder], folder / "trials.png")
    summary = {
        "metric": goal.metric,
        "score": best.value,
        "best_trial": best.number,
        "best": best.params,
        "trials": dict(states),
        "study": study.study_name,
    }
    write_summary(folder, summary)
    return summary
