"""The same experiment for several seeds, each in a run folder of its own."""

import math
import statistics
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from bilevel.config.experiment import Experiment
from bilevel.config.tables import Table
from bilevel.display import notify, progress
from bilevel.runs.engines import open_engine
from bilevel.runs.failures import describe, plain_warnings, shortened
from bilevel.runs.job import Job
from bilevel.runs.ranks import require_alone
from bilevel.runs.single import run_single
from bilevel.runs.workers import Death
from bilevel.storage.folder import SUMMARY, claim, write_summary
from bilevel.storage.metrics import METRICS, TOO_SHORT, last_position
from bilevel.storage.plots import plot_folders
from solvers.errors import BilevelError


def run_seeds(kind: type[Job], config: Experiment, folder: Path, resume: bool) -> dict[str, Any]:
    """Run every seed, even if some fail, and return the summary."""
    require_alone()
    seeds, threads = config.seeds or (), config.threads or 1
    table = config.table() | {"seeds": None, "threads": threads}
    tasks = [partial(_run_seed, kind, table | {"seed": s}, folder.resolve()) for s in seeds]
    outcomes: dict[int, float | str] = {}
    with claim(folder, config, resume), open_engine(config.run, len(seeds), threads) as engine:
        (folder / SUMMARY).unlink(missing_ok=True)
        with _following(folder, config.length_key, config.length * len(seeds)):
            for result in engine(tasks):
                died = isinstance(result, Death)
                seed, outcome = (seeds[result.task], result.cause) if died else result
                outcomes[seed] = outcome
                note = "failed" if isinstance(outcome, str) else f"{kind.metric} {outcome:.6g}"
                notify(f"seed {seed}: {note}")
        summary = {"metric": kind.metric, **_summarise(outcomes)}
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


def _run_seed(kind: type[Job], table: Table, folder: Path) -> tuple[int, float | str]:
    """The seed with its score, or with why it failed."""
    seed = table["seed"]
    try:
        with plain_warnings(f"seed {seed}: "):
            config = kind.config_type.load(table, run_code=True)
            summary = run_single(kind, config, folder / f"seed-{seed}", resume=True, quiet=True)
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
def _following(folder: Path, unit: str, total: int) -> Iterator[None]:
    """Show the workers' progress from the rows that they write, wherever they run."""

    def done() -> int:
        return min(sum(map(last_position, folder.glob(f"seed-*/{METRICS}"))), total)

    def follow() -> None:
        while not ended.wait(1):
            show(done(), "")
        show(done(), "")

    ended, follower = threading.Event(), threading.Thread(target=follow)
    with progress(unit, total, done()) as show:
        follower.start()
        try:
            yield
        finally:
            ended.set()
            follower.join()
