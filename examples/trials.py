"""The examples share this command line, which runs seeds, prints scores and saves a plot."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import torch
import typer
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table


class Trial(NamedTuple):
    scores: dict[str, float]
    figure: Figure


def main(run: Callable[[int, int], Trial], steps: int, measure: str) -> None:
    """Call `run(seed, steps)` for each seed. `measure` is the heading of the table of scores."""

    def command(
        seeds: Annotated[int, typer.Option(min=1, help="How many seeds to run.")] = 5,
        first_seed: Annotated[int, typer.Option(min=0, help="The first seed to run.")] = 0,
        steps: Annotated[int, typer.Option(min=1, help="Outer steps.")] = steps,
        out: Annotated[Path, typer.Option(file_okay=False, help="The plot's folder.")] = Path(
            "out"
        ),
    ) -> None:
        out.mkdir(parents=True, exist_ok=True)
        trials = {}
        for seed in range(first_seed, first_seed + seeds):
            torch.manual_seed(seed)
            trials[seed] = run(seed, steps)
        Console().print(_table(trials, measure))
        plot = out / Path(inspect.getfile(run)).with_suffix(".png").name
        trials[first_seed].figure.savefig(plot, dpi=110, bbox_inches="tight")
        print(f"The plot of seed {first_seed} is in {plot}")

    command.__doc__ = run.__globals__["__doc__"]
    typer.run(command)


def _table(trials: dict[int, Trial], measure: str) -> Table:
    table = Table(measure, *(f"seed {seed}" for seed in trials), "mean ± s.e.", box=box.MARKDOWN)
    for name in next(iter(trials.values())).scores:
        scores = np.array([trial.scores[name] for trial in trials.values()])
        error = f" ± {scores.std(ddof=1) / len(scores) ** 0.5:.2f}" if len(scores) > 1 else ""
        table.add_row(name, *(f"{score:.2f}" for score in scores), f"{scores.mean():.2f}{error}")
    return table
