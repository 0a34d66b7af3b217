"""The cost of one outer step, as tables and as a plot."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from rich import box
from rich.console import Console
from rich.table import Column, Table

from cost_study.study import Row

_PANELS = (
    ("seconds", 1e-3, "outer step, ms"),
    ("peak_bytes", 2**20, "peak tensor memory, MiB"),
    ("path_cosine", 1, "cosine to the\nsteps' derivative"),
    ("implicit_error", 1, "error to the\nimplicit gradient"),
)
"""Each panel's column, unit and label. Only results of version 1 have `implicit_error`."""


def plain_console() -> Console:
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    return console


def print_tables(rows: list[Row]) -> None:
    console = plain_console()
    for task, of_task in grouped(rows, "task"):
        console.print(_table(task, of_task))
    console.print("Times are medians ± the interquartile range. Path is the cosine (and the")
    console.print("relative error) to the derivative of the inner steps, in float64.\n")
    for row in rows:
        if row["error"]:
            console.print(f"{row['task']}, {row['label']}, {row['inner_steps']}: {row['error']}")
    console.print("Largest over smallest peak memory")
    for label, growth in memory_growth(rows).items():
        console.print(f"  {label}: {growth:.3f}×")


def memory_growth(rows: list[Row]) -> dict[str, float]:
    """Return each solver's largest over smallest peak memory, on the task where that is worst."""
    growth = {}
    for label, of_solver in grouped([row for row in rows if row["peak_bytes"]], "label"):
        peaks = [_column(of_task, "peak_bytes") for _, of_task in grouped(of_solver, "task")]
        growth[label] = max(float(column.max() / column.min()) for column in peaks)
    return growth


def save_plot(rows: list[Row], path: Path) -> None:
    tasks = dict(grouped(rows, "task"))
    shown = [panel for panel in _PANELS if panel[0] in rows[0]]
    figure = Figure(figsize=(max(3.4 * len(tasks), 7), 2.2 * len(shown)), layout="constrained")
    grid = figure.subplots(
        len(shown),
        len(tasks),
        sharex=True,
        sharey="row",
        squeeze=False,
        height_ratios=[3, 3, 2, 2][: len(shown)],
    )
    for panels, (task, of_task) in zip(grid.T, tasks.items(), strict=True):
        for axes, (key, unit, _) in zip(panels, shown, strict=True):
            _draw_lines(axes, of_task, key, unit)
        panels[0].set_title(task)
        panels[-1].set(xscale="log", xlabel="inner steps")
        steps = sorted({row["inner_steps"] for row in rows})
        panels[-1].set_xticks(steps, map(str, steps))
        panels[-1].xaxis.set_minor_locator(NullLocator())
    for axes, (key, _, name) in zip(grid[:, 0], shown, strict=True):
        axes.set_ylabel(name)
        if key != "path_cosine" and any(row[key] for row in rows):
            axes.set_yscale("log")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=100)


def _draw_lines(axes: Axes, rows: list[Row], key: str, unit: float) -> None:
    """Hollow markers of several shapes keep lines that coincide apart."""
    for (label, line), marker in zip(grouped(rows, "label"), cycle("os^vD<>phP*")):
        steps, values = _column(line, "inner_steps"), _column(line, key) / unit
        color = "black" if label == "unrolled" else None
        (drawn,) = axes.plot(steps, values, marker=marker, mfc="none", color=color, label=label)
        if key == "seconds":
            half = _column(line, "seconds_spread") / unit / 2
            axes.vlines(steps, values - half, values + half, color=drawn.get_color())
    axes.grid(alpha=0.25)


def _table(task: str, rows: list[Row]) -> Table:
    numbers = ("steps", "step ms", "inner ms", "hyper ms", "HVPs", "MiB", "path")
    columns = [Column(name, justify="right", overflow="fold") for name in numbers]
    table = Table(
        "solver", *columns, "status", title=task, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0)
    )
    for label, of_solver in grouped(rows, "label"):
        for row in of_solver:
            cells = ["–"] * 6 if row["error"] else _cells(row)
            status = row["status"].upper() if row["error"] else row["status"]
            table.add_row(label, str(row["inner_steps"]), *cells, status)
        table.add_section()
    return table


def _cells(row: Row) -> list[str]:
    def time(key: str) -> str:
        return f"{1e3 * row[key]:.1f}±{1e3 * row[f'{key}_spread']:.1f}"

    cosine, error = row["path_cosine"], row["path_error"]
    path = "–" if cosine is None else f"{cosine:.3f} ({error:.1g})"
    times = map(time, ("seconds", "inner_seconds", "hypergradient_seconds"))
    memory = f"{row['peak_bytes'] / 2**20:.2f}"
    return [*times, str(row["hvps"]), memory, path]


def grouped(rows: list[Row], key: str) -> Iterator[tuple[str, list[Row]]]:
    """Group the rows by a column, in the order in which its values first appear."""
    for value in dict.fromkeys(row[key] for row in rows):
        yield value, [row for row in rows if row[key] == value]


def _column(rows: list[Row], key: str) -> np.ndarray:
    """A missing value becomes NaN, which leaves a gap in a line."""
    return np.array([row[key] for row in rows], dtype=float)
