"""The pictures of `paper_results.py`, drawn from whichever runs have finished."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from rl_study.runs import PaperCase, standard_error

CURVES = ("barfi", "reinforce-naive", "reinforce-potential")
POINTS = 50


def draw_all(groups: Mapping[str, Sequence[PaperCase]], folder: Path) -> None:
    published = [*groups["paper"], *groups["paper_baselines"], *groups["paper_halfcheetah"]]
    mapped = [case for case in groups["targets"] if "gridworld" in case.name]
    figures = {
        "learning_curves": _learning_curves(published, folder),
        "gridworld_maps": _maps(mapped, folder),
    }
    for name, figure in figures.items():
        if any(axes.has_data() for axes in figure.axes):
            figure.savefig(folder / f"{name}.png", dpi=80)


def curve(axes: Any, case: PaperCase, folder: Path, colour: str) -> None:
    """Plot the mean over seeds, with a band of one standard error."""
    runs = [run["return"] for run in case.finished(folder).values()]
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
    return figure, figure.subplots(max(rows, 1), max(columns, 1), squeeze=False)


def _legend(figure: Figure) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    if lines:
        figure.legend(lines.values(), map(str, lines), loc="outside lower center", ncols=4)


def _learning_curves(cases: Sequence[PaperCase], folder: Path) -> Figure:
    names = list(dict.fromkeys(case.name for case in cases if case.finished(folder)))
    figure, grid = _grid(1, len(names), 3.2, 3.1)
    for name, axes in zip(names, grid.flat, strict=False):
        axes.set(title=name, xlabel="episode", ylabel="primary return")
        for case in cases:
            if case.name == name:
                curve(axes, case, folder, f"C{CURVES.index(case.label)}")
    _legend(figure)
    return figure


def _maps(cases: Sequence[PaperCase], folder: Path) -> Figure:
    figure, grid = _grid(len(cases), 3, 3.7, 2.9)
    titles = ("r_aux", "φ₃(s), per unit of r_aux", "net reward r_φ")
    for case, row in zip(cases, grid, strict=False):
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
