"""The README's picture: memory and time of one implicit solver beside unrolling, on one task."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cost_study.study import Row

_PANELS = (("Peak memory", "peak_bytes", 2**20, "MiB"), ("Time", "seconds", 1e-3, "ms"))
_UNROLLED_COLOR, _CHECKPOINTED_COLOR, _IMPLICIT_COLOR = "#c4510a", "#2e7d32", "#1565c0"
_NAME_HEIGHT = 0.19
"""The height of a line's label, as a share of the panel's."""


def choose_lines(rows: list[Row]) -> list[list[Row]]:
    """Pick plain and checkpointed unrolling and one implicit solver, on the largest task."""
    measured = [row for row in rows if not row["error"]]
    if not measured:
        return []
    task = max(measured, key=lambda row: row["peak_bytes"])["task"]
    of_task = [row for row in measured if row["task"] == task]
    unrolled = [row for row in of_task if row["solver"] == "unrolled"]
    checkpointed = [row for row in unrolled if row["settings"].get("checkpoint")]
    unrolled = [row for row in unrolled if row not in checkpointed]
    implicit = [row for row in of_task if row["solver"] == "cg"] or [
        row
        for row in of_task
        if "damping" in row["settings"]  # as every LinearSolver has
    ]
    return [
        [row for row in kind if row["label"] == kind[0]["label"]]
        for kind in (unrolled, checkpointed, implicit)
        if kind
    ]


def save_headline(rows: list[Row], path: Path) -> None:
    lines = choose_lines(rows)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (title, key, unit, symbol) in zip(figure.subplots(1, 2), _PANELS, strict=True):
        top, lowest_free = max((line[-1][key] / unit for line in lines), default=0), 0.0
        for line in sorted(lines, key=lambda line: line[-1][key]):
            values = [row[key] / unit for row in line]
            name_at = max(values[-1], lowest_free)
            _draw(axes, line, values, symbol, name_at)
            lowest_free = name_at + _NAME_HEIGHT * top
        axes.set_title(title, fontsize=14, weight="bold")
        axes.set(xlabel="inner steps", ylabel=symbol, xlim=(0, None), ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=5)
    if lines:
        figure.suptitle(f"One outer step on {lines[0][0]['task']}", color="dimgray")
    figure.savefig(path, dpi=160)


def _draw(axes: Axes, line: list[Row], values: list[float], symbol: str, name_at: float) -> None:
    """Draw a line with its name at its end, so that no legend has to be read."""
    if line[0]["solver"] != "unrolled":
        name, color = f"implicit ({line[0]['label']})", _IMPLICIT_COLOR
    elif line[0]["settings"].get("checkpoint"):
        name, color = "checkpointed", _CHECKPOINTED_COLOR
    else:
        name, color = "unrolled", _UNROLLED_COLOR
    steps, last = [row["inner_steps"] for row in line], values[-1]
    axes.plot(steps, values, "o-", color=color, linewidth=2.5, markersize=5, clip_on=False)
    figure = f"{last:,.0f}" if last >= 10 else f"{last:.2g}"
    axes.annotate(
        f"{name}\n{figure} {symbol}",
        (steps[-1], name_at),
        xytext=(12, 0),
        textcoords="offset points",
        color=color,
        fontsize=12,
        weight="bold",
        va="center",
        annotation_clip=False,
    )
