"""The tables and the picture of a results file."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

from own_study.arms import ARMS, FORMAT_VERSION
from own_study.scores import Summary, findings

DRAWN: dict[str, tuple[str, dict[str, Any]]] = {
    "barfi": ("BARFI", {"marker": "o", "color": "C0", "s": 70, "zorder": 3}),
    "ppo-naive": ("PPO on r_p + r_aux", {"marker": "x", "color": "C3"}),
    "ppo-primary": ("PPO on r_p", {"marker": "|", "color": "black", "s": 130, "zorder": 4}),
    "replay": ("BARFI on the replay learner", {"marker": "d", "color": "C7", "s": 22, "zorder": 5}),
}
LOWEST, HIGHEST = -0.2, 1.5
"""Scores beyond these limits are drawn at the edge, and BARFI's are labelled with their value."""


def show(results: dict[str, Any]) -> None:
    """Print a results file of any version."""
    if results.get("version") not in (1, FORMAT_VERSION):
        raise ValueError(f"its format version is {results.get('version')!r}")
    console, rows = Console(), results["rows"]
    if results["version"] == 1:  # a row for each method, scored on its last 100 episodes
        table = Table("task", "method", "seeds", "last 100")
        for row in rows:
            table.add_row(row["task"], row["label"], str(len(row["by_seed"])), _figure(row))
        console.print(table)
        return
    table = Table("task", "arm", "seeds", "return", "score", "margin", "seconds")
    for row in rows:
        for name in filter(row["arms"].__contains__, ARMS):
            arm = row["arms"][name]
            notes = [
                "" if arm.get(key) is None else f"{arm[key]:.3g}"
                for key in ("score", "margin", "seconds")
            ]
            table.add_row(_label(row), name, str(len(arm["by_seed"])), _figure(arm), *notes)
        table.add_section()
    console.print(table)
    console.print(*findings(rows), sep="\n", markup=False, highlight=False)


def draw(rows: list[Summary], path: Path) -> None:
    figure = Figure((8, 1.4 + 0.28 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for name, (label, style) in DRAWN.items():
        scores = [row["arms"].get(name, {}).get("score") for row in rows]
        places = [place for place, score in enumerate(scores) if score is not None]
        clipped = [min(max(scores[place], LOWEST), HIGHEST) for place in places]
        axes.scatter(clipped, places, label=label, **style)
    for place, row in enumerate(rows):
        score = row["arms"].get("barfi", {}).get("score")
        if score is not None and not LOWEST <= score <= HIGHEST:
            side: dict[str, Any] = {"xytext": (7, -3), "textcoords": "offset points", "color": "C0"}
            axes.annotate(f"{score:.3g}", (min(max(score, LOWEST), HIGHEST), place), **side)
    axes.set_xlim(LOWEST - 0.06, HIGHEST + 0.16)
    for mark in (0, 1):
        axes.axvline(mark, color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(rows)), [_label(row) for row in rows])
    axes.set_xlabel("score: 0 is no training, 1 the best fixed weight in hindsight († held out)")
    axes.invert_yaxis()
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    figure.legend(loc="outside upper center", ncols=len(DRAWN), frameon=False, columnspacing=1)
    figure.savefig(path, dpi=100)


def _label(row: Summary) -> str:
    return row["task"] + "†" * row["held_out"]


def _figure(arm: Summary) -> str:
    mean = "" if arm["mean"] is None else f"{arm['mean']:.4g}"
    return mean + (f" ± {arm['error']:.2g}" if arm["error"] else "")
