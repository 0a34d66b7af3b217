"""Run a job in its folder, from the start or the last checkpoint, for one seed or several."""

import json
import math
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from bilevel.config.experiment import Experiment
from bilevel.config.tables import Table
from bilevel.display import notify, progress
from bilevel.runs import ranks
from bilevel.runs.engines import WorkerCrash, open_engine, repeating
from bilevel.runs.failures import describe, plain_warnings, shortened
from bilevel.runs.job import Job, limited_threads
from bilevel.runs.signals import children_outliving_sigterm, stop_requests
from bilevel.storage.checkpoints import load_checkpoint, save_checkpoint, save_tensors
from bilevel.storage.folder import SUMMARY, locked_folder, write_summary
from bilevel.storage.metrics import (
    METRICS,
    TOO_SHORT,
    MetricsFile,
    Row,
    event_writer,
    last_position,
    score,
)
from bilevel.storage.plots import plot_folders
from solvers.errors import BilevelError


def run_single(
    job_type: type[Job], config: Experiment, folder: Path, resume: bool, quiet: bool = False
) -> dict[str, Any]:
    """Run one seed to the end and return the summary. Only rank 0 writes to the folder."""
    with (
        limited_threads(config.threads),
        ranks.process_group(getattr(config, "device", None)),
        children_outliving_sigterm(),
        ExitStack() as held,
    ):
        job = job_type(config)  # first, so that a broken problem leaves no folder behind
        held.callback(job.close)
        leader = ranks.rank() == 0
        # If the checkpoint cannot be loaded, put the folder's earlier config back.
        with ExitStack() as on_failure:
            if leader:
                on_failure.callback(held.enter_context(locked_folder(folder, config, resume)))
            run = _CheckpointedRun(job, config, folder if leader else None)
            on_failure.pop_all()
        hidden = quiet or not leader
        with (
            event_writer(folder, run.rows, leader and config.run.tensorboard) as log_events,
            progress(config.length_key, config.length, job.progress, hidden=hidden) as show,
            stop_requests() as stop,
        ):
            while not run.done:
                run.advance(stop)
                log_events()
                note = f"{job_type.metric} {run.rows[-1][job_type.metric]:.6g}" if run.rows else ""
                show(min(job.progress, config.length), note)
                # Saving is collective, so the ranks must agree on it.
                stopping = any(ranks.from_every_rank(stop.is_set()))
                if stopping or run.done or any(ranks.from_every_rank(run.save_is_due)):
                    run.save()
                if stopping:
                    raise KeyboardInterrupt
        return run.finish()


class _CheckpointedRun:
    """A job with its rows of metrics and its checkpoints. Only rank 0 has a `folder`."""

    def __init__(self, job: Job, config: Experiment, folder: Path | None) -> None:
        self.job, self.config, self.folder = job, config, folder
        self.rows: list[Row] = []
        self.seconds = 0.0
        self.saved_at = -math.inf
        if saved := ranks.from_every_rank(folder and load_checkpoint(folder))[0]:
            self._restore(saved)
        if folder:
            self.metrics = MetricsFile(folder / METRICS, self.rows)
            if not self.done:
                (folder / SUMMARY).unlink(missing_ok=True)  # a summary marks a finished run

    @property
    def done(self) -> bool:
        return self.job.progress >= self.config.length

    @property
    def save_is_due(self) -> bool:
        return time.monotonic() - self.saved_at >= self.config.run.checkpoint_seconds

    def advance(self, stop: threading.Event) -> None:
        started = time.monotonic()
        try:
            rows = self.job.advance()
        except Exception:
            # A stop signal may have ended a process that the step needed, and not yet reached us.
            if not stop.wait(0.1):
                raise
            if self.job.undoes_failed_work and ranks.count() == 1:
                self.save()
            raise KeyboardInterrupt from None
        self.seconds += time.monotonic() - started
        self.rows += rows
        if self.folder:
            self.metrics.extend(rows)

    def save(self) -> None:
        states = ranks.from_every_rank(self.job.state_dict())
        if self.folder:
            # As JSON, the rows load far faster than through torch's restricted unpickler.
            content = {"states": states, "rows": json.dumps(self.rows), "seconds": self.seconds}
            save_checkpoint(self.folder, content)
        self.saved_at = time.monotonic()

    def finish(self) -> dict[str, Any]:
        if not self.folder:
            return {}
        summary = {
            self.config.length_key: self.job.progress,
            "seconds": round(self.seconds, 3),
            "metric": self.job.metric,
            "score": score(self.rows, self.job.metric) if self.rows else None,
            **self.job.summary(),
        }
        save_tensors(self.folder / "result.pt", self.job.result())
        if self.rows:
            plot_folders([self.folder], self.folder / "metrics.png")
        write_summary(self.folder, summary)
        return summary

    def _restore(self, saved: dict[str, Any]) -> None:
        if len(saved["states"]) != ranks.count():
            raise BilevelError(
                f"This run was made by {len(saved['states'])} process(es), and can only be "
                f"resumed by as many, not by {ranks.count()}."
            )
        self.job.load_state_dict(saved["states"][ranks.rank()])
        self.rows, self.seconds = json.loads(saved["rows"]), saved["seconds"]
        self.saved_at = time.monotonic()


def run_seeds(
    job_type: type[Job], config: Experiment, folder: Path, resume: bool
) -> dict[str, Any]:
    """Run each seed in a subfolder, going on if some fail, and return the summary."""
    ranks.require_alone()
    seeds, threads = config.seeds or (), config.threads or 1
    table = config.table() | {"seeds": None, "threads": threads}
    tasks = [partial(_run_seed, job_type, table | {"seed": s}, folder.resolve()) for s in seeds]
    outcomes: dict[int, float | str] = {}
    with (
        locked_folder(folder, config, resume),
        open_engine(config.run, len(seeds), threads) as engine,
    ):
        (folder / SUMMARY).unlink(missing_ok=True)
        with _showing_progress(folder, config.length_key, config.length * len(seeds)):
            for result in engine(tasks):
                died = isinstance(result, WorkerCrash)
                seed, outcome = (seeds[result.task], result.cause) if died else result
                outcomes[seed] = outcome
                note = "failed" if isinstance(outcome, str) else f"{job_type.metric} {outcome:.6g}"
                notify(f"seed {seed}: {note}")
        summary = {"metric": job_type.metric, **_summarise(outcomes)}
        if summary["scores"]:
            plot_folders([folder], folder / "metrics.png")
        write_summary(folder, summary)
    if failures := summary["failures"]:
        seed, cause = next(iter(failures.items()))
        raise BilevelError(
            f"{len(failures)} of {len(seeds)} seeds failed; {folder / SUMMARY} lists them. "
            f"Seed {seed}: {shortened(cause)}"
        )
    return summary


def _run_seed(job_type: type[Job], table: Table, folder: Path) -> tuple[int, float | str]:
    """Return the seed with its score, or with the cause of its failure."""
    seed = table["seed"]
    try:
        with plain_warnings(f"seed {seed}: "):
            config = job_type.config_type.load(table, run_code=True)
            summary = run_single(job_type, config, folder / f"seed-{seed}", resume=True, quiet=True)
    except (Exception, SystemExit) as error:
        return seed, describe(error)
    return seed, TOO_SHORT if summary["score"] is None else summary["score"]


def _summarise(outcomes: dict[int, float | str]) -> dict[str, Any]:
    ordered = sorted(outcomes.items())
    scores = {seed: score for seed, score in ordered if not isinstance(score, str)}
    values, count = list(scores.values()), len(scores)
    return {
        "score": statistics.fmean(values) if count else None,
        "standard_error": statistics.stdev(values) / math.sqrt(count) if count > 1 else None,
        "scores": scores,
        "failures": {seed: cause for seed, cause in ordered if seed not in scores},
    }


@contextmanager
def _showing_progress(folder: Path, unit: str, total: int) -> Iterator[None]:
    """Show the workers' progress from the rows that they write, wherever they run."""

    def done() -> int:
        return min(sum(map(last_position, folder.glob(f"seed-*/{METRICS}"))), total)

    with progress(unit, total, done()) as show, ExitStack() as at_the_end:
        at_the_end.callback(lambda: show(done(), ""))
        with repeating(lambda: show(done(), ""), 1):
            yield
