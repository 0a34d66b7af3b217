"""The training methods, called arms. Each run is saved as it ends, so a study can be resumed."""

import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bilevel
import rl_tasks
from bilevel.storage.files import write_text
from own_study.environments import ACROBOT, CARTPOLE, CONTINUOUS_CAR
from own_study.evaluation import constant_actions, evaluate, random_play
from own_study.peer import PaysSum, train_peer
from own_study.rows import TaskRow

FORMAT_VERSION = 2
Saved = dict[str, Any]


def untrained(row: TaskRow, seed: int) -> Saved:
    environment = row.environment
    return {
        "random": random_play(environment, seed),
        "constant": constant_actions(environment, seed),
    }


def ours(method: str, settings: dict[str, Any], row: TaskRow, seed: int) -> Saved:
    started = time.process_time()
    run = rl_tasks.train(
        row.task, method, seed=seed, settings=settings, steps=row.environment.steps
    )
    return _scored(run, row, seed, started) | ({"explain": run.explain()} if run.trust else {})


def replay(row: TaskRow, seed: int) -> Saved:
    """Train BARFI on the replay learner. It plays whole episodes, so it gets a few more steps."""
    started, steps = time.process_time(), 0
    training = rl_tasks.Training(
        row.task, seed=seed, episodes=10**9, settings={"learner": "replay"}
    )
    while steps < row.environment.steps:
        steps += sum(episode["length"] for episode in training.advance())
    training.close()
    return _scored(training.result(), row, seed, started)


def peer(reward: str, row: TaskRow, seed: int) -> Saved:
    environment = row.environment
    if reward == "learned":
        make_env = rl_tasks.train(row.task, seed=seed, steps=environment.steps).wrap
    else:
        make_env = partial(PaysSum, row.task if reward == "naive" else environment.task)
    started = time.process_time()
    act = train_peer(make_env, environment.steps, seed)
    seconds = time.process_time() - started
    return {"return": evaluate(environment, act, seed), "seconds": seconds}


def _scored(run: rl_tasks.Run, row: TaskRow, seed: int, started: float) -> Saved:
    seconds, rng = time.process_time() - started, np.random.default_rng([seed, 4])
    score = evaluate(row.environment, lambda obs: run.policy(obs, rng), seed)
    return {"return": score, "seconds": seconds, "steps": run.env_steps, "trust": run.trust}


ARMS: dict[str, Callable[[TaskRow, int], Saved]] = {
    "untrained": untrained,
    "ppo-primary": partial(ours, "ppo-primary", {}),
    "ppo-quarter": partial(ours, "ppo-naive", {"aux_scale": 0.25}),
    "ppo-naive": partial(ours, "ppo-naive", {}),
    "barfi": partial(ours, "barfi", {}),
    "no-hypergradient": partial(ours, "barfi", {"evidence_gain": 0}),
    "race-alone": partial(ours, "barfi", {"evidence_gain": 0, "foresight_gain": 0}),
    "replay": replay,
    "sb3-primary": partial(peer, "primary"),
    "sb3-naive": partial(peer, "naive"),
    "sb3-learned": partial(peer, "learned"),
}
NO_HEURISTIC = ("untrained", "ppo-primary", "sb3-primary")
"""The arms that ignore the heuristics. All the rows of one environment share their runs."""
WRAPPED = (ACROBOT, CARTPOLE, CONTINUOUS_CAR)
"""The environments on which Stable-Baselines3 also trains on the naive and the learned reward."""


@dataclass(frozen=True)
class ArmRun:
    """One arm on one row with one seed, and the file that keeps the result."""

    row: TaskRow
    arm: str
    seed: int
    folder: Path

    @property
    def path(self) -> Path:
        environment = self.row.environment
        name = environment.name if self.arm in NO_HEURISTIC else self.row.name.replace(" ", "-")
        return self.folder / "runs" / f"{name}_{environment.steps}" / self.arm / f"{self.seed}.json"

    @property
    def is_usual(self) -> bool:
        """Whether this runs by default. Stable-Baselines3 is slow, so it skips most rows."""
        return self.arm not in ("sb3-naive", "sb3-learned") or self.row.environment in WRAPPED

    def saved(self) -> Saved | None:
        """Return the saved result, or None if its file is missing or damaged."""
        try:
            return json.loads(self.path.read_text())
        except (FileNotFoundError, ValueError):
            return None

    def run(self) -> str:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", bilevel.BilevelWarning)
            saved = ARMS[self.arm](self.row, self.seed)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_text(self.path, json.dumps({"version": FORMAT_VERSION, **saved}))
        score = saved.get("return", saved.get("random"))
        return f"{self.row.name}, {self.arm}, seed {self.seed}: {score:.4g}"
