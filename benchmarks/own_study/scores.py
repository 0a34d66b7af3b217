"""Summarises the saved runs of each row, and lists the findings across the rows."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from rl_study.runs import standard_error

from own_study.arms import ARMS, ArmRun
from own_study.rows import TaskRow

Summary = dict[str, Any]
FIXED = {"ppo-primary": "0", "ppo-quarter": "¼", "ppo-naive": "1"}
"""The arms with one fixed weight on the heuristics' sum."""
EXTREMES = 3
"""How many of the lowest scores, and of the highest ratios of times, the findings name."""
CLEAR_MARGIN = 2
"""A lead of this many standard errors counts as clear."""
CAP = 2
"""The cap on scores in the capped mean. Where no fixed weight gets far above the floor, one row
would dominate the plain mean."""


def summarise(row: TaskRow, seeds: Iterable[int], folder: Path) -> Summary:
    """Summarise a row. A score is 0 at the best untrained policy and 1 at the best fixed weight."""
    found = {arm: {s: ArmRun(row, arm, s, folder).saved() for s in seeds} for arm in ARMS}
    runs = {arm: {s: run for s, run in by_seed.items() if run} for arm, by_seed in found.items()}
    untrained = [[run["random"], *run["constant"]] for run in runs.pop("untrained").values()]
    arms = {arm: _of_arm(by_seed) for arm, by_seed in runs.items() if by_seed}
    floor = float(np.mean(untrained, axis=0).max()) if untrained else None
    best = None
    if floor is not None and FIXED.keys() <= arms.keys():
        best = max(FIXED, key=lambda arm: arms[arm]["mean"])
        for arm in arms.values():
            span = arms[best]["mean"] - floor
            arm["score"] = (arm["mean"] - floor) / span if span > 0 else None
            arm["margin"] = margin(arm, arms[best])
    return {
        "task": row.name,
        "environment": row.environment.name,
        "held_out": row.held_out,
        "steps": row.environment.steps,
        "floor": floor,
        "best_fixed": best,
        "time_ratio": _time_ratio(runs["barfi"], runs["ppo-primary"]),
        "arms": arms,
    }


def margin(first: Summary, second: Summary) -> float:
    """Return the first arm's lead, in standard errors of the difference."""
    gap, error = first["mean"] - second["mean"], math.hypot(first["error"], second["error"])
    return gap / error if error else 0.0 if gap == 0 else math.copysign(1e9, gap)


def findings(rows: list[Summary]) -> list[str]:
    """Return a line for each finding, from the rows that have the runs for it."""

    def having(*arms: str) -> list[tuple[str, Summary]]:
        return [(r["task"], r["arms"]) for r in rows if r["best_fixed"] and {*arms} <= {*r["arms"]}]

    def line(finding: str, tasks: Iterable[str]) -> str:
        return f"{finding}: {', '.join(tasks) or 'none'}"

    def extremes(finding: str, values: dict[str, float], highest: bool) -> str:
        tasks = sorted(values, key=values.__getitem__, reverse=highest)[:EXTREMES]
        return line(finding, (f"{task} ({values[task]:.2f})" for task in tasks))

    def wins_that_need(part: str, without: str) -> str:
        wins = [
            task
            for task, arms in having("barfi", without)
            if arms["barfi"]["margin"] >= CLEAR_MARGIN > arms[without]["margin"]
        ]
        return line(f"Clear wins that need {part}", wins)

    scores = {t: a["barfi"]["score"] for t, a in having("barfi") if a["barfi"]["score"] is not None}
    if not scores:
        return []
    mean, capped = (np.minimum(list(scores.values()), cap).mean() for cap in (math.inf, CAP))
    worse = [t for t, a in having("barfi", "replay") if a["barfi"]["mean"] < a["replay"]["mean"]]
    behind = [
        task
        for task, arms in having("sb3-primary")
        if margin(arms["ppo-primary"], arms["sb3-primary"]) <= -CLEAR_MARGIN
    ]
    times = {row["task"]: row["time_ratio"] for row in rows if row.get("time_ratio")}
    return [
        extremes("Lowest scores", scores, highest=False),
        f"Mean score: {mean:.2f}",
        f"Mean with each score capped at {CAP}: {capped:.2f}",
        wins_that_need("the hypergradient", "no-hypergradient"),
        wins_that_need("the hypergradient or the advantage regression", "race-alone"),
        line("Worse than the replay learner", worse),
        line("ppo-primary clearly behind Stable-Baselines3", behind),
        extremes("Longest times, as multiples of ppo-primary's", times, highest=True),
    ]


def _time_ratio(first: dict[int, Any], second: dict[int, Any]) -> float | None:
    """Return the median ratio by seed. Runs of one seed are close in time, so drift cancels."""
    ratios = [first[seed]["seconds"] / second[seed]["seconds"] for seed in first.keys() & second]
    return float(np.median(ratios)) if ratios else None


def _of_arm(runs: dict[int, Any]) -> Summary:
    returns = [run["return"] for run in runs.values()]
    reports = "\n".join(run.get("explain", "") for run in runs.values())
    verdicts = Counter(re.findall(r"'\w+' (?:helped|hurt|could not be told)", reports))
    return {
        "mean": float(np.mean(returns)),
        "error": float(standard_error(returns)),
        "seconds": float(np.median([run["seconds"] for run in runs.values()])),
        "by_seed": {str(seed): round(run["return"], 4) for seed, run in runs.items()},
    } | ({"verdicts": dict(verdicts)} if verdicts else {})
