"""Plots of run folders. Figures are made without pyplot, so no backend is chosen."""

import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bilevel.storage.files import replacing
from bilevel.storage.metrics import METRICS, Row, columns_of, numeric, read_csv, require_column
from solvers.errors import BilevelError

TRIALS = "trials.csv"
_MOST_PANELS = 12
_MOST_POINTS = 250

Runs = list[list[Row]]
"""The rows of each seed in one folder."""


def plot_folders(folders: Sequence[Path], out: Path, metrics: Sequence[str] = ()) -> None:
    """Draw a panel for each metric with a line for each folder. For studies, draw the trials."""
    figure = Figure(layout="constrained")
    kind = out.suffix.removeprefix(".").lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise BilevelError(f"{out}: the name of a plot must end in .png, .pdf or .svg.")
    with mpl.rc_context({"text.usetex": False, "axes.grid": True, "grid.alpha": 0.3}):
        if all((folder / TRIALS).exists() for folder in folders):
            _draw_studies(figure.add_subplot(), folders)
        else:
            _draw_runs(figure, {str(folder): _read_runs(folder) for folder in folders}, metrics)
        out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(out) as file:
            figure.savefig(file, format=kind, dpi=120)


def _read_runs(folder: Path) -> Runs:
    paths = [*folder.glob(METRICS), *sorted(folder.glob(f"seed-*/{METRICS}"))]
    runs = [[numeric(row) for row in rows] for rows in map(read_csv, paths) if rows]
    if not runs:
        raise BilevelError(f"{folder} has no metrics to plot. Give the --out folder of a run.")
    return runs


def _draw_runs(figure: Figure, groups: dict[str, Runs], metrics: Sequence[str]) -> None:
    rows = [row for runs in groups.values() for run in runs for row in run]
    for metric in metrics:
        require_column(rows, metric)
    index, main, *others = columns_of(rows)
    if not all(index in row for row in rows):  # some runs count steps, and others episodes
        index = next(name for name in (next(iter(row)) for row in rows) if name != index)
        others = [name for name in others if name != index]
    varying = [name for name in others if len({row[name] for row in rows if name in row}) > 1]
    metrics = metrics or [main, *varying][:_MOST_PANELS]
    across = min(len(metrics), 2 if len(metrics) == 4 else 3)
    down = math.ceil(len(metrics) / across)
    figure.set_size_inches(max(4.2 * across, 6.4), max(3 * down, 4))
    for place, metric in enumerate(metrics, start=1):
        axes = figure.add_subplot(
            down, across, place, xlabel=_literal(index), title=_literal(metric)
        )
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        for number, runs in enumerate(groups.values()):
            _draw_mean(axes, runs, index, metric, color=f"C{number}")
        values = [row[metric] for row in rows if metric in row]
        if 0 < 1000 * min(values) < max(values):
            axes.set_yscale("log")
    labels = [
        name + (f" (mean and standard error of {len(runs)} seeds)" if len(runs) > 1 else "")
        for name, runs in groups.items()
    ]
    figure.legend(figure.axes[0].lines, map(_literal, labels), loc="outside lower center")


def _draw_mean(axes: Axes, runs: Runs, index: str, metric: str, color: str) -> None:
    """Draw the mean over the seeds that reached each point. Long runs are averaged in bins."""
    pairs = [[(row[index], row.get(metric, np.nan)) for row in run if index in row] for run in runs]
    width = math.ceil(max((x for run in pairs for x, _ in run), default=1) / _MOST_POINTS)
    sums, counts = np.zeros((2, len(runs) + 1, _MOST_POINTS))
    for line, run in enumerate(pairs, start=1):
        table = np.array([pair for pair in run if math.isfinite(pair[1])]).reshape(-1, 2)
        bins = np.maximum(table[:, 0].astype(int) - 1, 0) // width
        for target, values in ((0, table[:, 0]), (line, table[:, 1])):
            sums[target] += np.bincount(bins, values, _MOST_POINTS)
            counts[target] += np.bincount(bins, minlength=_MOST_POINTS)
    binned = np.ma.masked_array(sums / np.maximum(counts, 1), counts == 0)[:, counts[0] > 0]
    x, seeds = binned[0], binned[1:]
    mean = seeds.mean(axis=0)
    axes.plot(x, mean, color=color, marker="o" if len(x) == 1 else "")
    if len(runs) > 1:
        error = seeds.std(axis=0, ddof=1) / np.sqrt(seeds.count(axis=0))
        axes.fill_between(x, mean - error, mean + error, color=color, alpha=0.2, linewidth=0)


def _draw_studies(axes: Axes, folders: Sequence[Path]) -> None:
    for number, folder in enumerate(folders):
        trials = read_csv(folder / TRIALS)
        for state, marker in (("complete", "o"), ("pruned", "x")):
            scored = [row for row in trials if row["state"] == state and "score" in row]
            x, y = ([row[name] for row in scored] for name in ("trial", "score"))
            label = f"{len(scored)} {state} in {_literal(str(folder))}"
            axes.scatter(x, y, marker=marker, color=f"C{number}", label=label)
    axes.set(xlabel="trial", ylabel="score")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.figure.legend(loc="outside lower center")


def _literal(text: str) -> str:
    """Keep Matplotlib from reading a name as a formula, or leaving it out of a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
