"""Reproduce the results of Gupta et al. (2023), and hold them against the published figures.

    python benchmarks/paper_results.py --out out/barfi

Each finished run is kept under --out, so the same command continues after an interruption.
Everything takes over an hour on two cores; `--groups targets` takes about ten minutes.
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import measure
from rich.console import Console
from rich.table import Table
from rl_study import paper_cases, paper_plots
from rl_study.runs import FORMAT_VERSION, run_missing, summarise

Row = dict[str, Any]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/barfi"))
    groups = list(paper_cases.GROUPS)
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups)
    parser.add_argument("--workers", type=int, default=-1, help="processes; one a core by default")
    parser.add_argument("--report-only", action="store_true", help="use only the runs already kept")
    options = parser.parse_args()

    cases = {name: make() for name, make in paper_cases.GROUPS.items()}
    if not options.report_only:
        for name in options.groups:
            run_missing(cases[name], options.out, options.workers)

    summary = {
        name: [row for case in group if (row := summarise(case, options.out))["by_seed"]]
        for name, group in cases.items()
    }
    if not any(summary.values()):
        parser.error(f"there are no finished runs in {options.out}")
    for row in summary["targets"] + summary["halfcheetah"]:
        row["verdict"] = against_target(row, summary["halfcheetah"])
    for row in summary["targets"] + summary["baselines"] + summary["paper"]:
        row["published"] = against_paper(row)
    for name, rows in summary.items():
        if rows:
            Console().print(table(name, rows))

    about = measure.machine("gymnasium", "numba", "mujoco")
    results = {"version": FORMAT_VERSION, "machine": about, "groups": summary}
    (options.out / "summary.json").write_text(json.dumps(results, indent=1) + "\n")
    paper_plots.draw_all(cases, options.out)
    print(f"Wrote summary.json and the plots to {options.out}")


def against_target(row: Row, cheetah_rows: list[Row]) -> str:
    task, targets = row["task"], paper_cases.TARGETS
    if task.startswith("halfcheetah"):
        naive = [r for r in cheetah_rows if (r["task"], r["label"]) == (task, "reinforce-naive")]
        if not naive or row is naive[0] or None in (row["error"], naive[0]["error"]):
            return ""
        margin = (row["mean"] - naive[0]["mean"]) / math.hypot(row["error"], naive[0]["error"])
        return f"{margin:+.1f} standard errors from naive"
    target: float = paper_cases.VARIANT_TARGET
    met = not row["failures"]
    if row["label"] == "barfi":
        target = targets.get(task) or targets[task.partition("-")[0]]
        if task.startswith("cartpole"):
            met &= min(row["by_seed"].values()) >= paper_cases.CARTPOLE_WORST_SEED
    return f"{'meets' if met and row['mean'] >= target else 'MISSES'} {target}"


def against_paper(row: Row) -> str:
    """The published figure, and whether ours is over two standard errors and 5% away from it."""
    kind = "barfi" if row["label"] in ("barfi", "paper preset") else row["label"].split("-")[-1]
    published = paper_cases.PUBLISHED.get(row["task"], {}).get(kind)
    if published is None:
        return ""
    gap = row["mean"] - published
    if abs(gap) <= max(2 * (row["error"] or 0), 0.05 * abs(published), 0.01):
        return f"{published}"
    return f"{published} (we differ: {'higher' if gap > 0 else 'lower'})"


def table(title: str, rows: list[Row]) -> Table:
    notes = [name for name in ("verdict", "published") if name in rows[0]]
    headings = ("task", "method", "seeds", "last 100", "worst seed", "whole run", *notes)
    result = Table(*headings, title=title)
    for row in rows:
        seeds = f"{len(row['by_seed'])}" + (f", {n} failed" if (n := len(row["failures"])) else "")
        error = "" if row["error"] is None else f" ± {row['error']:.2g}"
        figures = (f"{value:.4g}" for value in (min(row["by_seed"].values()), row["whole_run"]))
        mean = f"{row['mean']:.4g}{error}"
        result.add_row(row["task"], row["label"], seeds, mean, *figures, *(row[n] for n in notes))
    return result


if __name__ == "__main__":
    main()
