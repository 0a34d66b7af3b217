"""The solvers' accuracy and their returns, as tables and as plots."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich import box
from rich.table import Table
from rl_study.runs import standard_error

from cost_study.display import grouped, plain_console
from cost_study.study import Row

SMALLEST_ERROR = 1e-6
"""The lower end of the plot's axis of errors."""


def print_accuracy(problems: list[Row]) -> None:
    for problem in problems:
        title = (
            f"{problem['task']}: relative error (cosine) within so many products. "
            f"κ = {problem['condition']:.0f}"
        )
        budgets = sorted({row["budget"] for row in problem["rows"]})
        table = Table("solver", *map(str, budgets), title=title, box=box.SIMPLE_HEAD)
        for label, rows in grouped(problem["rows"], "label"):
            table.add_row(label, *(f"{row['error']:.2g} ({row['cosine']:.2f})" for row in rows))
        plain_console().print(table)
        print(f"The reference is {problem['reference_error']:.1g} from finite differences.\n")


def save_accuracy(problems: list[Row], path: Path) -> None:
    figure = Figure(figsize=(max(4.6 * len(problems), 7), 6), layout="constrained")
    grid = figure.subplots(2, len(problems), sharex=True, sharey="row", squeeze=False)
    for panels, problem in zip(grid.T, problems, strict=True):
        lines = zip(grouped(problem["rows"], "label"), cycle("*os^vD"))
        for (label, rows), marker in lines:
            for axes, key in zip(panels, ("error", "cosine"), strict=True):
                products, values = ([row[name] for row in rows] for name in ("hvps", key))
                axes.plot(products, values, marker=marker, mfc="none", label=label)
                axes.grid(alpha=0.25)
        panels[0].set(title=f"{problem['task']}, κ = {problem['condition']:.0f}", yscale="log")
        panels[0].set_ylim(SMALLEST_ERROR, 5)
        panels[1].set_xscale("log", base=2)
        panels[1].xaxis.set_major_formatter("{x:g}")
        panels[1].set_xlabel("Hessian-vector products")
    grid[0, 0].set_ylabel("error to the dense solve")
    grid[1, 0].set_ylabel("cosine to the dense solve")
    _finish(figure, path)


def print_returns(runs: list[Row]) -> None:
    for task, of_task in grouped(runs, "task"):
        times = [f"{seconds:g} s" for seconds in _times(of_task[0])]
        title = f"{task}: return after so much processor time, ± its standard error"
        table = Table("solver", *times, "steps", "seeds", title=title, box=box.SIMPLE_HEAD)
        for label, rows in grouped(of_task, "label"):
            cells = [f"{mean:.0f} ± {error:.0f}" for mean, error in zip(*_curve(rows), strict=True)]
            failed = sum(bool(row["error"]) for row in rows)
            steps = np.mean([row["steps"][-1] for row in rows])
            seeds = f"{len(rows)}" + (f", {failed} failed" if failed else "")
            table.add_row(label, *cells, f"{steps:,.0f}", seeds)
        plain_console().print(table)


def save_returns(runs: list[Row], path: Path) -> None:
    tasks = dict(grouped(runs, "task"))
    figure = Figure(figsize=(max(4.6 * len(tasks), 7), 3.8), layout="constrained")
    panels = figure.subplots(1, len(tasks), squeeze=False)[0]
    for axes, (task, of_task) in zip(panels, tasks.items(), strict=True):
        for (label, rows), marker in zip(grouped(of_task, "label"), cycle("*osvD.")):
            times, (mean, error) = _times(rows[0]), _curve(rows)
            (line,) = axes.plot(times, mean, marker=marker, mfc="none", label=label)
            axes.fill_between(times, mean - error, mean + error, color=line.get_color(), alpha=0.12)
        axes.set(title=task, xlabel="processor seconds", ylabel="primary return")
        axes.grid(alpha=0.25)
    _finish(figure, path)


def _times(run: Row) -> Any:
    return np.linspace(0, run["seconds"], len(run["returns"]) + 1)[1:]


def _curve(runs: list[Row]) -> tuple[Any, Any]:
    returns = np.array([run["returns"] for run in runs])
    return returns.mean(0), standard_error(returns)


def _finish(figure: Figure, path: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)
