"""Measure the cases in a second process, which a case may kill without harming the others."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from measure import Timing

import bilevel
from cost_study import cases
from cost_study.cases import CostCase
from cost_study.recording import agreement

Row = dict[str, Any]

TORCHOPT = ":torchopt"
"""A solver's label with this suffix takes the same inner steps through torchopt's optimiser."""

_PROCESSES = multiprocessing.get_context("spawn")

MEASURED = (
    "settings",
    "hvps",
    "seconds",
    "seconds_spread",
    "inner_seconds",
    "inner_seconds_spread",
    "hypergradient_seconds",
    "hypergradient_seconds_spread",
    "peak_bytes",
    "path_cosine",
    "path_error",
)
"""These columns are null in the row of a case that failed."""


@dataclass(frozen=True)
class Study:
    tasks: Sequence[str]
    solvers: Mapping[str, Any]
    """The solvers, by their labels in the table."""
    inner_steps: Sequence[int]
    repeats: int
    threads: int = 1
    inner_optimizer: Any = None

    def groups(self) -> Iterator[list[Row]]:
        """Yield the rows of one task and one number of inner steps at a time."""
        with contextlib.closing(_CaseProcess(self.threads)) as worker:
            for task in self.tasks:
                for steps in self.inner_steps:
                    yield self._group(worker, task, steps)

    def _group(self, worker: "_CaseProcess", task: str, steps: int) -> list[Row]:
        def case(label: str) -> CostCase:
            solver = self.solvers.get(label)
            return CostCase(task, solver, steps, self.inner_optimizer, label.endswith(TORCHOPT))

        rows = {
            label: {
                "task": task,
                "solver": bilevel.resolve_solver(solver).name,
                "label": label,
                "inner_steps": steps,
                **dict.fromkeys(("status", "error", *MEASURED)),
            }
            for label, solver in self.solvers.items()
        }
        found: dict[str, list[Any]] = {label: [] for label in rows}
        # The solvers take turns, so that a drift in the machine's speed touches all alike.
        for function in (cases.inspect, *[cases.time_once] * self.repeats):
            for label in list(found):
                try:
                    found[label].append(worker.run(function, case(label)))
                except Exception as error:
                    rows[label] |= _failure(error)
                    del found[label]

        if not found:
            return list(rows.values())
        reference = None
        with contextlib.suppress(Exception):  # without a reference, its columns stay empty
            reference = worker.run(cases.path_reference, case("reference"))
        for label, (inspection, *seconds) in found.items():
            gradient, row = inspection.pop("gradient"), rows[label]
            row |= inspection | _timings(seconds)
            if reference is not None:
                row["path_cosine"], row["path_error"] = agreement(gradient, reference)
        return list(rows.values())


def _timings(seconds: list[tuple[float, ...]]) -> Row:
    row: Row = {}
    names = ("seconds", "inner_seconds", "hypergradient_seconds")
    for name, column in zip(names, zip(*seconds, strict=True), strict=True):
        timing = Timing.of(column)
        row |= {name: timing.median, f"{name}_spread": timing.spread}
    return row


def _failure(error: Exception) -> Row:
    if isinstance(error, BrokenExecutor):
        return {"status": "killed", "error": "The process died, most likely for want of memory."}
    out_of_memory = isinstance(error, MemoryError) or "allocate memory" in str(error)
    status = "out_of_memory" if out_of_memory else "failed"
    return {"status": status, "error": f"{type(error).__name__}: {error}"}


class _CaseProcess:
    """A worker process that is replaced if it dies."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = self._new_pool()

    def run(self, function: Callable[[CostCase], Any], case: CostCase) -> Any:
        try:
            return self._pool.submit(function, case).result()
        except BrokenExecutor:
            self._pool = self._new_pool()
            raise

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _new_pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, _PROCESSES, cases.prepare_process, (self._threads,))
