"""One run, from its start or its last checkpoint to its end."""

import json
import math
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bilevel.config.experiment import Experiment
from bilevel.display import progress
from bilevel.runs import ranks
from bilevel.runs.job import Job, limited_threads
from bilevel.runs.stopping import children_outliving_sigterm, stop_requests
from bilevel.storage.checkpoints import load_checkpoint, save_checkpoint, save_tensors
from bilevel.storage.folder import SUMMARY, claim, write_summary
from bilevel.storage.metrics import METRICS, MetricsFile, Row, score
from bilevel.storage.plots import plot_folders
from bilevel.storage.tensorboard import event_writer
from solvers.errors import BilevelError


def run_single(
    kind: type[Job], config: Experiment, folder: Path, resume: bool, quiet: bool = False
) -> dict[str, Any]:
    """Run to the end and return the summary. Rank 0 alone touches the folder."""
    with (
        limited_threads(config.threads),
        ranks.process_group(getattr(config, "device", None)),
        children_outliving_sigterm(),
        ExitStack() as held,
    ):
        job = kind(config)  # first, so that a broken problem leaves no folder behind
        held.callback(job.close)
        leader = ranks.rank() == 0
        with ExitStack() as on_failure:  # as when the checkpoint does not fit
            if leader:
                on_failure.callback(held.enter_context(claim(folder, config, resume)))
            run = _Run(job, config, folder if leader else None)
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
                note = f"{kind.metric} {run.rows[-1][kind.metric]:.6g}" if run.rows else ""
                show(min(job.progress, config.length), note)
                # Saving is collective, so the ranks must agree on it.
                stopping = any(ranks.from_every_rank(stop.is_set()))
                if stopping or run.done or any(ranks.from_every_rank(run.save_is_due)):
                    run.save()
                if stopping:
                    raise KeyboardInterrupt
        return run.finish()


class _Run:
    """A job, its rows so far, and the folder (None on other ranks) that keeps them."""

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
            # The signal may have ended a process that the step needed, just before it came here.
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
