"""Many RL runs in parallel. Each is saved as it goes, so an interrupted sweep continues."""

import hashlib
import json
import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from rich.progress import track
from threadpoolctl import threadpool_limits

import bilevel
import rl_tasks
from bilevel.storage.files import replacing, write_text
from rl_tasks.settings import AS_FIRST_RELEASED, OWN_SETTINGS

FORMAT_VERSION = 1
MAP_CELLS = 20
SAVE_SECONDS = 30
"""The processor time between two checkpoints of a run."""
BASELINE_SETTINGS = (
    "aux_scale",
    "discount",
    "optimizer",
    "adam_decay",
    "baseline",
    "normalise_gradient",
    "trace_decay",
    "authors_details",
)
"""The settings that affect every baseline, besides those that start with its family's name."""
Saved = dict[str, Any]


@dataclass(frozen=True)
class PaperCase:
    """One row of a table: a way to train, and the seeds to try it on."""

    name: str
    seeds: Sequence[int]
    method: str = "barfi"
    solver: Any = None
    preset: str = "default"
    settings: Mapping[str, Any] = field(default_factory=dict)
    episodes: int | None = None
    label: str = ""

    def training(self, seed: int) -> rl_tasks.Training:
        return rl_tasks.Training(
            self.name, self.method, self.solver, seed, self.episodes, self.preset, self.settings
        )

    @property
    def family(self) -> str:
        """The prefix of this baseline's own settings."""
        return "reinforce" if self.method.startswith("reinforce") else "actor_critic"

    @cached_property
    def key(self) -> str:
        """The folder's name. It hashes the resolved settings, so outdated runs are not reused."""
        training = self.training(0)
        settings = {name: value for name, value in training.settings if self._reads(name)}
        # A later setting at its neutral value is left out, so that older runs keep their key.
        settings = {k: v for k, v in settings.items() if (k, v) not in AS_FIRST_RELEASED.items()}
        solver = training.solver and training.solver.model_dump(exclude_defaults=True)
        described = [FORMAT_VERSION, training.episodes, settings, solver]
        digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()
        method = training.solver.name if training.solver else self.method
        return f"{self.name}_{method}_{digest[:10]}"

    def _reads(self, setting: str) -> bool:
        if setting == "revision":  # elsewhere it only changes other settings
            return self.name.startswith("mountaincar")
        if setting == "learner" or setting in OWN_SETTINGS["ppo"]:
            return False
        if self.method == "barfi":
            return not setting.startswith(("reinforce", "actor_critic"))
        return setting.startswith(self.family) or setting in BASELINE_SETTINGS

    def path(self, folder: Path, seed: int) -> Path:
        return folder / "runs" / self.key / f"{seed}.json"

    def finished(self, folder: Path) -> dict[int, Saved]:
        """Return the saved runs by seed. A damaged file counts as a missing run."""
        runs = {}
        for seed in self.seeds:
            try:
                runs[seed] = json.loads(self.path(folder, seed).read_text())
            except (FileNotFoundError, ValueError):
                continue
        return runs


def run_missing(cases: Iterable[PaperCase], folder: Path, workers: int) -> None:
    jobs: dict[Path, tuple[PaperCase, int]] = {}
    for case in cases:
        done = case.finished(folder)
        jobs |= {case.path(folder, seed): (case, seed) for seed in case.seeds if seed not in done}
    jobs = dict(sorted(jobs.items(), key=lambda job: job[1][1]))  # by seed, so all cases advance
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    lines = parallel(joblib.delayed(_run)(*job, path) for path, job in jobs.items())
    for line in track(lines, "Training", total=len(jobs), transient=True):
        print(line, flush=True)


def summarise(case: PaperCase, folder: Path) -> dict[str, Any]:
    """Return the mean primary return of the last 100 episodes, by seed and over the seeds."""
    runs = case.finished(folder)
    scores = {seed: float(np.mean(run["return"][-100:])) for seed, run in runs.items()}
    values = list(scores.values())
    whole_run = [np.mean(run["return"]) for run in runs.values()]
    trust = [run["trust"] for run in runs.values() if run["trust"] is not None]
    return {
        "task": case.name,
        "label": case.label,
        "episodes": max((len(run["return"]) for run in runs.values()), default=None),
        "mean": _rounded(np.mean(values)) if values else None,
        "error": _rounded(standard_error(values)) if len(values) > 1 else None,
        "whole_run": _rounded(np.mean(whole_run)) if runs else None,
        "trust": _rounded(np.mean(trust)) if trust else None,
        "by_seed": {str(seed): _rounded(score) for seed, score in scores.items()},
        "failures": {str(seed): run["failure"] for seed, run in runs.items() if run["failure"]},
    }


def standard_error(values: Any) -> Any:
    return np.std(values, axis=0, ddof=min(1, len(values) - 1)) / math.sqrt(len(values))


def _rounded(value: Any) -> float:
    return float(f"{value:.5g}")


def _run(case: PaperCase, seed: int, path: Path) -> str:
    started, training, failure = time.process_time(), case.training(seed), None
    path.parent.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", bilevel.BilevelWarning)
        try:
            _finish(training, path.with_suffix(".pt"))
        except bilevel.NonFiniteError as error:  # scored on the episodes that it did play
            failure = str(error)
    run = training.result()
    saved: Saved = {"version": FORMAT_VERSION, "failure": failure, "trust": run.trust.get("aux")}
    saved |= {name: [_rounded(row[name]) for row in run.history] for name in run.history[0]}
    if case.name.startswith("gridworld") and case.method == "barfi":
        saved["maps"] = _reward_maps(rl_tasks.TASKS[case.name], run)
    write_text(path, json.dumps(saved))
    path.with_suffix(".pt").unlink(missing_ok=True)
    score, seconds = run.returns[-100:].mean(), time.process_time() - started
    return f"{case.name}, {case.label}, seed {seed}: {score:.4g} ({seconds:.0f} s)"


def _finish(training: rl_tasks.Training, checkpoint: Path) -> None:
    if checkpoint.exists():
        training.load_state_dict(torch.load(checkpoint, weights_only=True))
    saved_at = time.process_time()
    while not training.done:
        training.advance()
        if time.process_time() - saved_at >= SAVE_SECONDS:
            with replacing(checkpoint) as file:
                torch.save(training.state_dict(), file)
            saved_at = time.process_time()


def _reward_maps(task: rl_tasks.Task, run: rl_tasks.Run) -> list[Any]:
    """Return r_aux, φ₃ and r_φ in each cell, for a random step that misses the goal."""
    env: Any = task.make_env().unwrapped
    maps = np.zeros((3, MAP_CELLS, MAP_CELLS))
    for row, column in np.ndindex(MAP_CELLS, MAP_CELLS):
        position, aux = (np.array([column, row]) + 0.5) / MAP_CELLS, 0.0
        for action in range(4):
            env.reset(seed=0)  # the first step after this seed does not slip
            env.state = position.copy()
            following, *_, info = env.step(action)
            aux += task.heuristics["aux"](position, action, following, info) / 4
        plain = run.reward(position, 0, 0)
        weight = run.reward(position, 0, 1) - plain
        maps[:, row, column] = aux, weight, run.reward(position, -0.1, aux)
    return maps.round(8).tolist()
