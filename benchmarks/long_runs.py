"""Gradients through whole training runs: their cost on a transformer, and data attribution."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import measure
import typer
from long_run_study import dropping, transformer
from measure.ledger import Ledger, Rows, mean, print_study, summary

CHECKPOINT: dict[str, Any] = {"name": "unrolled", "checkpoint": True}
RECIPES = (("ReLU", "SGD"), ("GELU", "Adam, eps 1e-3"), ("GELU", "Adam"))
TUNING_SEED, SEEDS, DAMPINGS = 1000, range(3), (0.001, 0.01, 0.1)


def cost(ledger: Ledger) -> Rows:
    """Cost of 400 steps of the transformer."""
    for seed in SEEDS:
        yield {"Seed": seed} | _beside_training(ledger, CHECKPOINT, 400, seed)


def longer(ledger: Ledger) -> Rows:
    """Cost of 4,000 steps of the transformer."""
    yield {"Seed": 0} | _beside_training(ledger, CHECKPOINT, 4000, 0)


def solvers(ledger: Ledger) -> Rows:
    """Cost of 40 steps of the transformer, under each solver."""
    budgets = [{"name": "unrolled", "memory_mb": megabytes} for megabytes in (100, 8)]
    settings: list[dict[str, Any]] = [
        {"name": "unrolled"},
        CHECKPOINT,
        *budgets,
        {"name": "forward"},
    ]
    for solver in settings:
        yield {"Solver": solver} | _beside_training(ledger, solver, 40, 0)


def attribution(ledger: Ledger) -> Rows:
    """Spearman correlation of the predicted effects of dropping 1% of the data with retraining."""
    for recipe in RECIPES:
        tuned = ledger.run(dropping.assess, *recipe, TUNING_SEED, *DAMPINGS)
        damping = max(DAMPINGS, key=lambda damping: tuned[f"influence {damping}"])
        runs = [ledger.run(dropping.assess, *recipe, seed, damping) for seed in SEEDS]
        yield {
            "Recipe": ", ".join(recipe),
            "Accuracy": f"{mean(runs, 'accuracy'):.3f}",
            "Mean loss": summary([run["mean loss"] for run in runs], ".3f"),
            "Single losses": summary([run["single losses"] for run in runs], ".3f"),
            "Influence function": summary([run[f"influence {damping}"] for run in runs], ".2f"),
            "Damping": damping,
            "Trainings a target": f"{mean(runs, 'trainings a target'):.1f}",
        }


def _beside_training(
    ledger: Ledger, solver: dict[str, Any], steps: int, seed: int
) -> dict[str, Any]:
    run = ledger.run(transformer.cost, solver, steps, seed)
    return {
        "Training, s": f"{run['training CPU, s']:.1f}",
        "Hypergradient, s": f"{run['CPU, s']:.1f}",
        "Ratio": f"{run['CPU, s'] / run['training CPU, s']:.2f}",
        "Training, MB": f"{run['training MB']:.0f}",
        "Hypergradient, MB": f"{run['MB']:.0f}",
        "MB over training": f"{run['MB'] - run['training MB']:.0f}",
        "Gradient": run["gradient"],
    }


STUDIES = {study.__name__: study for study in (cost, solvers, attribution, longer)}
Study = StrEnum("Study", list(STUDIES))  # type: ignore[misc]


def main(
    studies: Annotated[
        list[Study] | None, typer.Argument(help="If left out, all but longer, the slowest.")
    ] = None,
    out: Annotated[Path, typer.Option(file_okay=False)] = Path("out/long_runs"),
) -> None:
    """Print a table for each study. Finished runs are kept, so the same command continues."""
    for name in studies or list(STUDIES)[:-1]:
        print_study(STUDIES[str(name)], out)
    print(measure.describe(measure.machine()))


if __name__ == "__main__":
    typer.run(main)
