"""From the saved runs to one summary for each row, and from those to the targets."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from rl_study.runs import standard_error

from own_study.arms import ARMS, Job
from own_study.rows import Row

Summary = dict[str, Any]
FIXED = {"ppo-primary": "0", "ppo-quarter": "¼", "ppo-naive": "1"}
"""The arms with one fixed weight on the heuristics' sum."""
LEAST_SCORE, CLEAR_MARGIN, LEAST_WINS, MOST_TIME = 0.9, 2, 3, 1.5
CAP = 2
"""Where no fixed weight gets far above the floor, one row's score would swamp the mean."""


def summarise(row: Row, seeds: Iterable[int], folder: Path) -> Summary:
    """A score is 0 at `floor`, the best that needs no training, and 1 at the best fixed weight."""
    found = {arm: {s: Job(row, arm, s, folder).saved() for s in seeds} for arm in ARMS}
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
    """How far the first arm is ahead, in standard errors of the difference."""
    gap, error = first["mean"] - second["mean"], math.hypot(first["error"], second["error"])
    return gap / error if error else 0.0 if gap == 0 else math.copysign(1e9, gap)


def against_targets(rows: list[Summary]) -> list[str]:
    """A line for each target, on the rows that have the runs for it."""

    def having(*arms: str) -> list[tuple[str, Summary]]:
        return [(r["task"], r["arms"]) for r in rows if r["best_fixed"] and {*arms} <= {*r["arms"]}]

    def line(met: bool, target: str, found: Iterable[str]) -> str:
        return f"{'meets' if met else 'MISSES'}: {target}: {', '.join(found) or 'none'}"

    def none_of(target: str, misses: list[str]) -> str:
        return line(not misses, target, misses)

    def wins_that_need(part: str, without: str) -> str:
        wins = [
            task
            for task, arms in having("barfi", without)
            if arms["barfi"]["margin"] >= CLEAR_MARGIN > arms[without]["margin"]
        ]
        return line(len(wins) >= LEAST_WINS, f"{LEAST_WINS} clear wins by {part}", wins)

    scores = {t: a["barfi"]["score"] for t, a in having("barfi") if a["barfi"]["score"] is not None}
    if not scores:
        return []
    mean, capped = (np.minimum(list(scores.values()), cap).mean() for cap in (math.inf, CAP))
    low = [f"{task} ({score:.2f})" for task, score in scores.items() if score < LEAST_SCORE]
    worse = [t for t, a in having("barfi", "replay") if a["barfi"]["mean"] < a["replay"]["mean"]]
    behind = [
        task
        for task, arms in having("sb3-primary")
        if margin(arms["ppo-primary"], arms["sb3-primary"]) <= -CLEAR_MARGIN
    ]
    times = {row["task"]: row["time_ratio"] for row in rows if row.get("time_ratio")}
    slow = [f"{task} ({ratio:.2f})" for task, ratio in times.items() if ratio > MOST_TIME]
    return [
        none_of(f"no row scores under {LEAST_SCORE}", low),
        line(mean >= 1, "a mean score of 1", [f"{mean:.2f}"]),
        line(capped >= 1, f"a mean of 1 with each score capped at {CAP}", [f"{capped:.2f}"]),
        wins_that_need("the hypergradient", "no-hypergradient"),
        wins_that_need("the hypergradient and foresight together", "race-alone"),
        none_of("no row is worse than the replay learner", worse),
        none_of("ppo-primary is nowhere clearly behind Stable-Baselines3", behind),
        none_of(f"no row takes over {MOST_TIME} times as long as ppo-primary", slow),
    ]


def _time_ratio(first: dict[int, Any], second: dict[int, Any]) -> float | None:
    """Seed by seed, since those runs are neighbours in time and a machine's speed drifts."""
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
