"""The table and the plot that compare the tuners."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from recipe_study.timing import Point, Result, points

Comparison = dict[str, Result]
"""Each tuner's result on one task and seed."""

_ROWS = (
    ("Untuned", "optuna", 0.0),
    ("Optuna, 60 trials", "optuna", 1.0),
    ("bilevel, a third of that time", "scouting", 1 / 3),
    ("bilevel, all of that time", "scouting", 1.0),
    ("bilevel with scout=False, a third", "whole runs", 1 / 3),
    ("Optuna, a third", "optuna", 1 / 3),
    ("Optuna on short runs, a third", "short runs", 1 / 3),
)
_LINES = {"optuna": ("Optuna, 60 trials", "#d55e00"), "scouting": ("bilevel", "#0072b2")}


def rows(comparisons: list[Comparison]) -> list[dict[str, str]]:
    targets = [_at(comparison, "optuna", 1.0).validation for comparison in comparisons]
    made = []
    for label, tuner, share in _ROWS:
        found = [_at(comparison, tuner, share) for comparison in comparisons]
        met = sum(point.validation <= low for point, low in zip(found, targets, strict=True))
        row = {
            "Tuner": label,
            "Validation loss": _each([point.validation for point in found]),
            "Test loss": _each([point.test for point in found]),
            "Reached": f"{met} of {len(found)}",
        }
        if share == 1:
            row["CPU, s"] = "; ".join(
                f"{comparison[tuner]['seconds']:.0f}" for comparison in comparisons
            )
            row["First reached at"] = "; ".join(
                _first(comparison, tuner) for comparison in comparisons
            )
        made.append(row)
    return made


def draw(found: dict[str, dict[int, Comparison]], path: Path) -> None:
    columns = max(map(len, found.values()))
    figure = Figure((3.2 * columns, 2.6 * len(found)), layout="constrained")
    grid = figure.subplots(len(found), columns, sharex=True, sharey="row", squeeze=False)
    for row, (name, by_seed) in zip(grid, found.items(), strict=True):
        row[0].set_ylabel("validation loss")
        for axes, (seed, comparison) in zip(row, by_seed.items(), strict=True):
            for tuner, (label, color) in _LINES.items():
                seen = points(comparison[tuner])
                shares = [point.seconds / comparison["optuna"]["seconds"] for point in seen]
                losses = [point.validation for point in seen]
                axes.step([*shares, 1], [*losses, losses[-1]], where="post", c=color, label=label)
            axes.axvline(1 / 3, c="gray", ls=":", lw=1, label="a third")
            axes.set(title=f"{name}, seed {seed}", xlim=(0, 1))
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("CPU time, as a share of Optuna's", fontsize="medium")
    grid[0][-1].legend(frameon=False)
    figure.savefig(path, dpi=110)


def _at(comparison: Comparison, tuner: str, share: float) -> Point:
    limit = share * comparison["optuna"]["seconds"]
    return [point for point in points(comparison[tuner]) if point.seconds <= limit][-1]


def _first(comparison: Comparison, tuner: str) -> str:
    """Format the share of Optuna's time that the tuner took to reach Optuna's final loss."""
    target = _at(comparison, "optuna", 1.0).validation
    times = [point.seconds for point in points(comparison[tuner]) if point.validation <= target]
    return f"{times[0] / comparison['optuna']['seconds']:.0%}" if times else "never"


def _each(values: list[float]) -> str:
    return f"{statistics.fmean(values):.3f} ({'; '.join(f'{value:.3f}' for value in values)})"
