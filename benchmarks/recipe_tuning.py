"""Tune twelve settings of a training recipe in a third of the CPU time of 60 Optuna trials."""

import warnings
from pathlib import Path
from typing import Annotated

import measure
import torch
import typer
from measure.ledger import Ledger, table
from recipe_study import report, timing
from recipe_study.tasks import TASKS

import bilevel

TRIALS = 60


def compare(ledger: Ledger, name: str, seed: int) -> report.Comparison:
    """Run the tuners one after the other, so that the machine is in a like state for all."""
    optuna = ledger.run(timing.optuna_trials, name, seed, TRIALS)
    shares = {"scouting": 1, "whole runs": 1 / 3, "short runs": 1 / 3}
    return {"optuna": optuna} | {
        tuner: ledger.run(timing.within, tuner, name, seed, round(share * optuna["seconds"], 2))
        for tuner, share in shares.items()
    }


def main(
    seeds: Annotated[int, typer.Option(min=1, help="The number of seeds.")] = 3,
    first_seed: Annotated[int, typer.Option(min=0, help="Seeds from 1000 shaped the method.")] = 0,
    out: Annotated[Path, typer.Option(file_okay=False)] = Path("out/recipe_tuning"),
) -> None:
    """Print a table for each task, and draw them. An interrupted run resumes where it stopped."""
    out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    ledger = Ledger(out / "runs.json", "optuna")
    found: dict[str, dict[int, report.Comparison]] = {name: {} for name in TASKS}
    with warnings.catch_warnings(action="ignore", category=bilevel.BilevelWarning):
        for seed in range(first_seed, first_seed + seeds):
            for name in TASKS:
                found[name][seed] = compare(ledger, name, seed)
    for name, by_seed in found.items():
        print(table(name, report.rows(list(by_seed.values()))))
    report.draw(found, out / "losses.png")
    print(measure.describe(measure.machine("optuna")))


if __name__ == "__main__":
    typer.run(main)
