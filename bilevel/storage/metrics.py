"""A run's metrics, one row for each step or episode, in `metrics.csv` and in TensorBoard."""

import csv
import io
import math
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bilevel.extras import require
from bilevel.storage.files import write_text
from solvers.errors import ConfigError
from solvers.settings import nearest

Row = dict[str, Any]
METRICS = "metrics.csv"
TOO_SHORT = "The run ended before it had a row of metrics, so it has no score. Make it longer."
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
"""Matches text that a spreadsheet would run as a formula. It also matches such text after quotes,
so that text which already looks escaped is escaped again, and is read back as it was."""


class MetricsFile:
    """Appends rows. It first rewrites the file from a checkpoint's rows, dropping later ones."""

    def __init__(self, path: Path, rows: Sequence[Row]) -> None:
        self.path = path
        self.rows = list(rows)
        write_csv(path, self.rows)
        self.columns = columns_of(self.rows)

    def extend(self, rows: Sequence[Row]) -> None:
        self.rows += rows
        if set(columns_of(rows)) <= set(self.columns):
            with self.path.open("a", encoding="utf-8", newline="") as file:
                file.write(_lines([row.get(name) for name in self.columns] for row in rows))
        else:
            write_csv(self.path, self.rows)
            self.columns = columns_of(self.rows)


def columns_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    columns = columns_of(rows)
    body = [[row.get(name) for name in columns] for row in rows]
    write_text(path, _lines([columns, *body]) if rows else "")


def read_csv(path: Path) -> list[Row]:
    """Read the complete rows of a file that may still be being written, with numbers as floats."""
    text = path.read_bytes().decode("utf-8-sig", errors="replace")
    limit = csv.field_size_limit()
    csv.field_size_limit(max(limit, len(text)))
    try:
        rows = list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1], newline="")))
    finally:
        csv.field_size_limit(limit)
    return [{_unescaped(k): _value(cell) for k, cell in row.items() if k and cell} for row in rows]


def numeric(row: Row) -> dict[str, float]:
    return {name: value for name, value in row.items() if type(value) in (int, float)}


def position(row: Row) -> int:
    """Return the row's first column, which counts the run's steps or episodes."""
    return int(next(iter(row.values())))


def last_position(path: Path) -> int:
    """Return the `position` of the last complete row in a file that may still be being written."""
    lines = path.read_bytes().rsplit(b"\n", 2)
    first = lines[-2].partition(b",")[0] if len(lines) == 3 else b""
    return int(first) if first.isdigit() else 0


def score(rows: Sequence[Row], metric: str) -> float:
    """Return the metric's mean over the last tenth of the run, or NaN if those rows lack it."""
    end = position(rows[-1])
    values = [numeric(row).get(metric) for row in rows if 10 * position(row) > 9 * end]
    present = [value for value in values if value is not None]
    return statistics.fmean(present) if present else math.nan


def require_column(rows: Sequence[Row], metric: str) -> None:
    columns = columns_of([numeric(row) for row in rows])
    if metric not in columns:
        raise ConfigError(f"There is no metric {metric!r}. {nearest(metric, columns)}")


def _lines(rows: Iterable[Sequence[Any]]) -> str:
    lines = []
    for row in rows:
        # The writer quotes a carriage return only if its own line ending has one.
        csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(map(_escaped, row))
        lines.append(text.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _escaped(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unescaped(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _value(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return _unescaped(cell)


@contextmanager
def event_writer(folder: Path, rows: list[Row], wanted: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that logs whatever has been added to `rows`."""
    if not wanted:
        yield lambda: None
        return
    require("tensorboard", extra="tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    # The events of a killed run stop short of its checkpoint or go past it, so start afresh.
    for stale in (folder / "tensorboard").glob("events.out.tfevents.*"):
        stale.unlink()
    logged = 0

    def log() -> None:
        nonlocal logged
        for index in range(logged, len(rows)):
            for name, value in numeric(rows[index]).items():
                writer.add_scalar(name, value, position(rows[index]))
        logged = len(rows)

    with SummaryWriter(str(folder / "tensorboard")) as writer:
        log()
        yield log
