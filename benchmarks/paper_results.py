"""Reproduce the results of Gupta et al. (2023), and hold them against the published figures.

    python benchmarks/paper_results.py --out out/barfi

Each finished run is kept under --out, so the same command continues after an interruption.
Everything takes several hours of one core, and `--groups paper` about a quarter of an hour.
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
    for row in summary["paper"] + summary["paper_baselines"] + summary["paper_velocity"]:
        row["verdict"] = against_paper(row)
    for rows in (summary["paper_halfcheetah"], summary["halfcheetah"]):
        for row in rows:
            row["verdict"] = against_naive(row, rows)
    for name, rows in summary.items():
        if rows:
            Console().print(table(name, rows))

    about = measure.machine("gymnasium", "numba", "mujoco")
    results = {"version": FORMAT_VERSION, "machine": about, "groups": summary}
    (options.out / "summary.json").write_text(json.dumps(results, indent=1) + "\n")
    paper_plots.draw_all(cases, options.out)
    print(f"Wrote summary.json and the plots to {options.out}")


def against_naive(row: Row, rows: list[Row]) -> str:
    naive = [r for r in rows if (r["task"], r["label"]) == (row["task"], "reinforce-naive")]
    if not naive or row is naive[0] or None in (row["error"], naive[0]["error"]):
        return ""
    margin = (row["mean"] - naive[0]["mean"]) / math.hypot(row["error"], naive[0]["error"])
    return f"{margin:+.1f} standard errors from naive"


def against_paper(row: Row) -> str:
    """Compare with the published figure at two standard errors, and count collapsed seeds."""
    figures = paper_cases.PUBLISHED.get(row["task"])
    if figures is None:
        return ""
    published = figures[row["label"].rpartition("-")[2]]
    gap = row["mean"] - published
    side = "level with" if abs(gap) <= 2 * (row["error"] or 0) else "above" if gap > 0 else "BELOW"
    collapsed = sum(score < max(figures.values()) / 10 for score in row["by_seed"].values())
    return f"{side} the published {published}; {collapsed} collapsed"


def table(title: str, rows: list[Row]) -> Table:
    notes = ["verdict"] if "verdict" in rows[0] else []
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
