"""Progress as a bar on a terminal and as plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

Show = Callable[[int, str], None]
"""Updates the display with the count done so far and a note."""

LONG = 5.0
"""Seconds after which a solve starts to show its progress."""

_hidden = ContextVar("hidden", default=False)


def notify(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(
    unit: str, total: int, done: int = 0, *, lines: int = 10, hidden: bool = False
) -> Iterator[Show]:
    """Show a bar on a terminal. A log gets `lines` lines, and more after a minute of silence."""
    console = Console(stderr=True)
    if hidden:
        token = _hidden.set(True)
        try:
            yield lambda *_: None
        finally:
            _hidden.reset(token)
    elif sys.stderr.isatty() or console.is_jupyter:
        with Progress(
            unit,
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=console,
            redirect_stdout=sys.stdout.isatty(),
        ) as bar:
            task = bar.add_task(unit, total=total, completed=done, note="")
            yield lambda done, note: bar.update(task, completed=done, note=note)
    else:
        yield _logged(unit, total, done, lines)


def _logged(unit: str, total: int, last: int, lines: int) -> Show:
    shown_at = time.monotonic()

    def show(done: int, note: str) -> None:
        nonlocal last, shown_at
        if lines * done // total > lines * last // total or time.monotonic() - shown_at > 60:
            notify(f"{unit} {done}/{total}  {note}".rstrip())
            last, shown_at = done, time.monotonic()

    return show


class SolveProgress:
    """Prints the progress of one long solve as plain lines, at growing intervals."""

    def __init__(self) -> None:
        self._started, self._due, self._passes = time.monotonic(), LONG, 0

    def follow(self, batches: Iterable[Any], task: str, length: int) -> Iterator[Any]:
        self._passes += 1
        for number, batch in enumerate(batches, 1):
            self._tick(f"pass {self._passes} ({task}), batch {number}/{length}")
            yield batch

    def step(self, task: str, done: int, total: int) -> None:
        if time.monotonic() - self._started >= self._due:
            self._tick(f"{task}, step {done}/{total}")

    def _tick(self, place: str) -> None:
        if (seconds := time.monotonic() - self._started) >= self._due and not _hidden.get():
            notify(f"{place}, {seconds:.0f} s")
            self._due = seconds + min(seconds, 60)
