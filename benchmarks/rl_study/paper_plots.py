"""The pictures of `paper_results.py`, drawn from whichever runs have finished."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

import rl_tasks
from rl_study.paper_cases import BASELINES, SENSITIVITY, SMALL
from rl_study.runs import Case, standard_error

CURVES = ("barfi", "unrolled", "paper preset", *BASELINES)
POINTS = 50


def draw_all(groups: Mapping[str, Sequence[Case]], folder: Path) -> None:
    compared = [
        c for name in ("targets", "halfcheetah", "paper", "baselines") for c in groups[name]
    ]
    main = [case for case in groups["targets"] if case.label == "barfi"]
    figures = {
        "learning_curves": _learning_curves(compared, folder),
        "learned": _learned(main + list(groups["paper"]), folder),
        "gridworld_maps": _maps([c for c in main if c.name.startswith("gridworld")], folder),
        "sensitivity": _sensitivity(groups["sensitivity"], folder),
    }
    for name, figure in figures.items():
        if any(axes.has_data() for axes in figure.axes):
            figure.savefig(folder / f"{name}.png", dpi=80)


def curve(axes: Any, case: Case, folder: Path, column: str, colour: str) -> None:
    """The mean over seeds, with a band of one standard error."""
    runs = [run[column] for run in case.finished(folder).values()]
    if not runs:
        return
    length = min(map(len, runs))
    windows = np.array_split(np.arange(length), min(POINTS, length))
    values = np.array([[np.take(run, window).mean() for window in windows] for run in runs])
    episodes, mean, error = [w.mean() for w in windows], values.mean(0), standard_error(values)
    axes.plot(episodes, mean, color=colour, label=case.label, zorder=2 + (case.label == "barfi"))
    axes.fill_between(episodes, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)


def _grid(rows: int, columns: int, width: float, height: float) -> tuple[Figure, Any]:
    figure = Figure((columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(figure: Figure) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    if lines:
        figure.legend(lines.values(), map(str, lines), loc="outside lower center", ncols=4)


def _learning_curves(cases: Sequence[Case], folder: Path) -> Figure:
    figure, grid = _grid(3, 3, 4.2, 3.1)
    for name, axes in zip(rl_tasks.TASKS, grid.flat, strict=True):
        axes.set(title=name, xlabel="episode", ylabel="primary return")
        for case in cases:
            if case.name == name and case.label in CURVES:
                curve(axes, case, folder, "return", f"C{CURVES.index(case.label)}")
    _legend(figure)
    return figure


def _learned(cases: Sequence[Case], folder: Path) -> Figure:
    figure, grid = _grid(3, len(SMALL), 2.5, 2.3)
    rows = {"trust_aux": "weight of r_aux", "discount": "discount", "learned_return": "r_φ return"}
    for case in cases:
        column = grid[:, SMALL.index(case.name)]
        column[0].set_title(case.name, fontsize=10)
        column[-1].set_xlabel("episode")
        for axes, quantity in zip(column, rows, strict=True):
            # The published method's rewards are unscaled, and would flatten our curves.
            if case.preset == "default" or quantity == "discount":
                curve(axes, case, folder, quantity, f"C{CURVES.index(case.label)}")
    for axes, label in zip(grid[:, 0], rows.values(), strict=True):
        axes.set_ylabel(label)
    _legend(figure)
    return figure


def _maps(cases: Sequence[Case], folder: Path) -> Figure:
    figure, grid = _grid(len(cases), 3, 3.7, 2.9)
    titles = ("r_aux", "φ₃(s), per unit of r_aux", "net reward r_φ")
    for case, row in zip(cases, grid, strict=True):
        maps = [run["maps"] for run in case.finished(folder).values()]
        row[0].set_ylabel(case.name)
        for axes, title, values in zip(row, titles, np.mean(maps, 0) if maps else (), strict=False):
            picture = axes.imshow(
                values, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r", norm=CenteredNorm()
            )
            axes.set_title(title)
            for name, at in (("start", 0.125), ("goal", 0.87)):
                axes.text(at, at, name, ha="center", va="center", backgroundcolor="#ffffffb0")
            figure.colorbar(picture)
    return figure


def _sensitivity(cases: Sequence[Case], folder: Path) -> Figure:
    figure, grid = _grid(1, len(SENSITIVITY), 3.7, 3)
    names = {"inner_steps": "inner steps", "step": "Neumann step η", "max_iter": "Neumann terms"}
    whole_run = {
        case.label: [np.mean(run["return"]) for run in case.finished(folder).values()]
        for case in cases
    }
    for (setting, values), axes in zip(SENSITIVITY.items(), grid[0], strict=True):
        scores = {v: kept for v in values if (kept := whole_run.get(f"{setting}={v}"))}
        if scores:
            means, errors = ([f(s) for s in scores.values()] for f in (np.mean, standard_error))
            axes.errorbar(list(scores), means, errors, marker="o", capsize=3)
        axes.set(xscale="log", xlabel=names[setting])
        axes.set_xticks(values, list(map(str, values)))
        axes.minorticks_off()
        axes.sharey(grid[0, 0])
    grid[0, 0].set_ylabel("mean return over the whole run")
    figure.suptitle("gridworld-misaligned, starting from r_p + r_aux")
    return figure
