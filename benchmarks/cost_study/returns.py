"""The return that each solver reaches in equal processor time, from a misleading reward."""

import functools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bilevel
import rl_tasks

Row = dict[str, Any]

STAGES = 4
"""The policy is scored after each quarter of the time. Scoring is not timed."""
EPISODES = 10
STEPS_A_SECOND = 40_000
"""A rate above PPO's, so that time runs out first and all solvers anneal their step sizes alike."""
NO_OUTER_LEVEL = "no outer level"


@dataclass(frozen=True)
class Contest:
    task: str | rl_tasks.Task
    settings: dict[str, Any]
    """Settings that start with a misleading heuristic, which only the hypergradient can undo."""
    frozen: dict[str, Any]
    """The settings under which the reward stays as it started."""
    seconds: float


CONTESTS = {
    "cartpole-misaligned": Contest(
        "cartpole-misaligned",
        {"initial_trust": 1},
        {"trust_lr": 0, "reward_lr": 0, "discount_lr": 0},
        seconds=1,
    ),
    "cartpole-misaligned:ppo": Contest(
        "cartpole-misaligned",
        {"learner": "ppo", "initial_trust": 1},
        {"evidence_gain": 0, "foresight_gain": 0},
        seconds=4,
    ),
}
SOLVERS: dict[str, Any] = {
    "identity": "identity",
    "neumann": "neumann",
    "cg": "cg",
    "unrolled": "unrolled",
    "unrolled:checkpoint": {"name": "unrolled", "checkpoint": True},
    NO_OUTER_LEVEL: "identity",
}


def entries(seeds: int) -> Iterator[tuple[str, str, int]]:
    """The solvers take turns, so that a drift in the machine's speed touches all alike."""
    return ((task, label, seed) for seed in range(seeds) for task in CONTESTS for label in SOLVERS)


def measure(task: str, label: str, seed: int) -> Row:
    contest = CONTESTS[task]
    row: Row = {"task": task, "label": label, "seed": seed, "seconds": contest.seconds}
    row |= {"returns": [], "steps": [], "error": None}
    with threadpool_limits(1):
        _warm_up(task, label)
        training, spent = _start(contest, label, seed), 0.0
        for due in np.linspace(0, contest.seconds, STAGES + 1)[1:]:
            started = time.process_time() - spent
            try:
                while spent < due and not (training.done or row["error"]):
                    training.advance()
                    spent = time.process_time() - started
            except bilevel.NonFiniteError as error:  # the run keeps its last finite policy
                row["error"] = str(error)
            row["returns"].append(float(training.result().evaluate(EPISODES, seed).mean()))
            row["steps"].append(training.progress)
        training.close()
    return row


def _start(contest: Contest, label: str, seed: int) -> rl_tasks.Training:
    settings = contest.settings | (contest.frozen if label == NO_OUTER_LEVEL else {})
    steps = int(STEPS_A_SECOND * contest.seconds) if settings.get("learner") == "ppo" else 10**9
    return rl_tasks.Training(
        contest.task, solver=SOLVERS[label], seed=seed, settings=settings, steps=steps
    )


@functools.cache
def _warm_up(task: str, label: str) -> None:
    """Run briefly, so that imports and Numba's compiling are not charged to the first solver."""
    training = _start(CONTESTS[task], label, seed=0)
    # Replay compiles one more function when its oldest episodes first lose their features.
    for _ in range(2 if training.settings.learner == "ppo" else 45):
        training.advance()
    training.close()
