"""Implicit hypergradients on minibatches and networks, beside what a user would otherwise do."""

import functools
import importlib.util
import itertools
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import measure
import typer
from measure.ledger import Ledger, Rows, mean, print_study, summary
from minibatch_study import attribution, convex, labels, streaming, suspects

TUNING_SEEDS = (1000, 1001)


def optimum(ledger: Ledger, seeds: range) -> Rows:
    """Distance from the true optimum, as a share of the distance at the start."""
    rates = (None, 0.02)  # the default, which is 0.05, and a lower one
    for logistic, name in enumerate(("least squares", "logistic")):
        tuning, tasks = (
            [convex.Regression(bool(logistic), seed) for seed in group]
            for group in (TUNING_SEEDS, seeds)
        )

        best = functools.partial(_best, ledger, tuning)
        solve_grid = (0.03, 0.1, 0.3), (2, 5, 10)
        arms: dict[str, tuple[Any, ...]] = {
            "`auto`": (convex.with_library, "auto", None),
            "`auto`, outer rate tuned": (
                convex.with_library,
                *best(convex.with_library, ["auto"], rates),
            ),
            "AmIGO by hand, tuned": (convex.by_hand, *best(convex.by_hand, *solve_grid, [None])),
            "AmIGO by hand, outer rate too": (
                convex.by_hand,
                *best(convex.by_hand, *solve_grid, rates),
            ),
            **{f"`{s}`": (convex.with_library, s, None) for s in ("amigo", "cg", "unrolled")},
            "`saba`": (convex.with_saba, None),
        }
        for arm, (function, *chosen) in arms.items():
            runs = [ledger.run(function, task, *chosen) for task in tasks]
            distances = summary([run["distance"] for run in runs], ".2g")
            row = {"Problem": name, "Method": arm, "Settings": chosen, "Distance": distances}
            yield row | {key: f"{mean(runs, key):.3g}" for key in runs[0] if key != "distance"}


def growth(ledger: Ledger, seeds: range) -> Rows:
    """Growth of time and memory with ten times the data."""
    for variant in streaming.VARIANTS:
        found = ledger.run(streaming.growth, variant)
        yield {"Data": variant} | {key: f"{value:.4g}" for key, value in found.items()}


def cost(ledger: Ledger, seeds: range) -> Rows:
    """Milliseconds for a trainer's step."""
    for name, steps in (("MLP", 1), ("MLP", 10), ("MLP", 50), ("CNN", 10)):
        found = ledger.run(labels.step_cost, name, steps)
        yield {"Model": name, "Inner steps": steps} | {k: f"{v:.1f}" for k, v in found.items()}


def ranking(ledger: Ledger, seeds: range) -> Rows:
    """How well one hypergradient ranks the wrong labels."""
    for solver in ("auto", "neumann", "unrolled"):
        runs = [ledger.run(labels.find, solver, seed) for seed in seeds]
        counts = {key: f"{mean(runs, key):.0f}" for key in runs[0] if key != "AUC"}
        yield {"Solver": solver, "AUC": summary([run["AUC"] for run in runs], ".3f"), **counts}


def baselines(ledger: Ledger, seeds: range) -> Rows:
    """AUC of finding bad examples, beside their loss at the best epoch of the tuning seeds."""

    def auc(function: Any, *arguments: Any, key: str = "AUC") -> str:
        return summary([ledger.run(function, *arguments, seed)[key] for seed in seeds], ".3f")

    for name, case in suspects.CASES.items():
        found = {}
        for split in ("train", "validation"):
            tuning = [ledger.run(suspects.by_loss, *case, split, seed) for seed in TUNING_SEEDS]
            best = max(tuning[0], key=functools.partial(mean, tuning))
            found[f"Loss, fitted to {split}, {best}"] = auc(
                suspects.by_loss, *case, split, key=best
            )
        for outer in suspects.OUTER_LOSSES:
            for epochs in (3, 10):
                method = f"One hypergradient of {outer}, at epoch {epochs}"
                found[method] = auc(suspects.by_gradient, *case, outer, epochs)
            found[f"`optimize` on {outer}"] = auc(suspects.by_weights, *case, outer)
        yield from ({"Case": name, "Method": key, "AUC": value} for key, value in found.items())
    for noise in (0.15, 0.3):
        yield {
            "Case": f"random flips, {noise:.0%} in validation",
            "Method": "One hypergradient of the expected cross-entropy, at epoch 10",
            "AUC": auc(suspects.by_expected_gradient, noise),
        }


def cleaning(ledger: Ledger, seeds: range) -> Rows:
    """Test accuracy with 40% wrong labels, and the share of the gap recovered."""
    cases = [("MLP", "SGD", "auto unrolled neumann"), ("CNN", "SGD", "auto unrolled")]
    for name, recipe, solvers in (*cases, ("MLP", "Adam", "auto unrolled")):
        bounds = [ledger.run(labels.bounds, name, recipe, seed) for seed in seeds]
        arms = {key: [{"accuracy": bound[key]} for bound in bounds] for key in bounds[0]}
        for solver in solvers.split():
            arms[solver] = [ledger.run(labels.clean, name, recipe, solver, seed) for seed in seeds]
        for arm, runs in arms.items():
            shares = [
                100 * (run["accuracy"] - b["all labels"]) / (b["right labels"] - b["all labels"])
                for run, b in zip(runs, bounds, strict=True)
            ]
            row = {"Model": f"{name}, {recipe}", "Method": arm, "Share, %": summary(shares, ".0f")}
            yield row | {key: f"{mean(runs, key):.1f}" for key in runs[0]}


def influence(ledger: Ledger, seeds: range) -> Rows:
    """Data attribution, with bilevel tuned among the settings no slower than dattri's best."""
    if importlib.util.find_spec("dattri") is None:
        raise SystemExit('This study needs dattri. From a clone, run: pip install ".[peers]"')
    for name in attribution.MODELS:
        tuned = functools.partial(_tuned, ledger, name)
        methods = [m for m in attribution.GRIDS if m != "bilevel" and attribution.grid(name, m)]
        arms = {method: tuned(method) for method in methods}
        winner = max(arms.values(), key=lambda pair: pair[0]["LDS"])[0]
        arms["bilevel"] = tuned("bilevel", limit=winner["seconds"])
        for method, options in [*((m, pair[1]) for m, pair in arms.items()), ("bilevel", "auto")]:
            runs = [ledger.run(attribution.assess, name, method, options, seed) for seed in seeds]
            yield {
                "Model": name,
                "Method": method,
                "Settings": options,
                "LDS": summary([run["LDS"] for run in runs], ".3f"),
                "Seconds": f"{mean(runs, 'seconds'):.2f}",
            }


def _best(ledger: Ledger, tasks: list[Any], function: Any, *grid: Any) -> tuple[Any, ...]:
    """Return the settings in the grid that end nearest to the optimum."""

    def distance(settings: tuple[Any, ...]) -> float:
        return mean((ledger.run(function, task, *settings) for task in tasks), "distance")

    return min(itertools.product(*grid), key=distance)


def _tuned(ledger: Ledger, name: str, method: str, limit: float = math.inf) -> tuple[Any, Any]:
    """Return the best result and its settings, preferring those within `limit` seconds."""
    tried = [
        (ledger.run(attribution.assess, name, method, options, TUNING_SEEDS[0]), options)
        for options in attribution.grid(name, method)
    ]
    return max(tried, key=lambda pair: (pair[0]["seconds"] <= limit, pair[0]["LDS"]))


STUDIES = {
    study.__name__: study
    for study in (optimum, growth, cost, ranking, baselines, cleaning, influence)
}
Study = StrEnum("Study", list(STUDIES))  # type: ignore[misc]


def main(
    studies: Annotated[list[Study] | None, typer.Argument(help="All if left out.")] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many, counted from 0.")] = 3,
    out: Annotated[Path, typer.Option(file_okay=False)] = Path("out/minibatch"),
) -> None:
    """Print a table for each study. Finished runs are kept, so the same command continues."""
    for name in studies or STUDIES:
        print_study(STUDIES[str(name)], out, range(seeds))
    print(measure.describe(measure.machine("dattri")))


if __name__ == "__main__":
    typer.run(main)
