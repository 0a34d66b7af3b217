"""`train` and `Training`: one run of one method on one task, and the saved state of that run."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

import bilevel
from bilevel import ConfigError
from rl_tasks import devices, presets
from rl_tasks.algorithm import Algorithm, Budget, FinishedEpisode
from rl_tasks.barfi.algorithm import PpoBarfi
from rl_tasks.catalogue import look_up, unknown, variant_for
from rl_tasks.paper.algorithm import BASELINES, ReplayAlgorithm
from rl_tasks.paper.collector import Entry
from rl_tasks.ppo.algorithm import PPO_METHODS, FixedRewardPpo
from rl_tasks.ppo.collector import RunContext
from rl_tasks.run import Row, Run
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import Task

STATE_VERSION = 2
METHODS = ("barfi", *BASELINES, *PPO_METHODS)
"""The names that `method` takes: BARFI, and baselines on a fixed mix of the rewards."""


class Training:
    """A run that can be paused, saved and continued. It takes the arguments of `train`."""

    episodes: int | None
    """The budget of episodes, or None under a budget of steps."""
    steps: int | None
    """The budget of steps, or None under a budget of episodes."""
    settings: TrainingSettings
    """All the settings in use, with the preset's filled in."""
    solver: Any
    """BARFI's solver with all its settings, or None for another method."""

    def __init__(
        self,
        task: str | Task,
        method: str = "barfi",
        solver: Any = None,
        seed: int = 0,
        episodes: int | None = None,
        preset: str = "default",
        settings: Mapping[str, Any] | TrainingSettings | None = None,
        *,
        steps: int | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        self._entry = entry = look_up(task)
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        if method != "barfi" and solver is not None:
            raise ConfigError(f'solver: {method} has no solver. Leave it out, or use "barfi".')
        if steps is None:
            episodes = _integer("episodes", entry.episodes if episodes is None else episodes, 1)
        elif episodes is not None:
            raise ConfigError("steps: a run has one budget. Give steps or episodes, not both.")
        self.episodes, self.steps = episodes, None if steps is None else _integer("steps", steps, 1)
        self._method, self._solver, self._seed = method, solver, _integer("seed", seed, 0)
        self._preset, self._given = preset, presets.given_settings(settings)
        self._device = devices.chosen(device)
        self._required_learner = presets.required_learner(method, preset, self._given)
        self._start(self._required_learner or ("ppo" if entry.name == "own" else "replay"))

    @property
    def done(self) -> bool:
        """Whether the budget is spent."""
        return self._algorithm.budget.done

    @property
    def progress(self) -> int:
        """How much of the budget is spent: steps played, or episodes finished."""
        return len(self._rows) if self.steps is None else self._algorithm.budget.steps

    @property
    def diverged(self) -> bool:
        """Whether BARFI's solver diverged in the latest outer step."""
        return self._algorithm.diverged

    @property
    def problem(self) -> bilevel.Problem:
        """BARFI's problem at the current policy and reward. Using it does not disturb the run."""
        return self._algorithm.problem()

    def advance(self) -> list[Row]:
        """Play and learn for one iteration. Return a history row for each episode that ended."""
        if self.done:
            return []
        start = len(self._rows)
        try:
            for episode, columns in self._algorithm.advance():
                self._rows.append(self._row(episode) | columns)
        except BaseException:
            # Take episodes without a history row off the budget, so that they are played again.
            self._algorithm.budget.episodes = len(self._rows)
            self.close()
            raise
        if self.done:
            self.close()
        return deepcopy(self._rows[start:])

    def result(self) -> Run:
        """Return the run so far."""
        return Run(self._rows, self._algorithm.budget.steps, self._algorithm.learned())

    def close(self) -> None:
        """Close the environments, as happens when a run ends or fails. `advance` reopens them."""
        self._algorithm.close()

    def state_dict(self) -> dict[str, Any]:
        """Return everything that the rest of the run depends on. It loads with `weights_only`."""
        return {
            "version": STATE_VERSION,
            **self._identity,
            "learner_name": self.settings.learner,
            "revision": self.settings.revision,
            "heuristics": list(self._entry.task.heuristics),
            "rows": [dict(row) for row in self._rows],
            "steps": self._algorithm.budget.steps,
            "episodes_begun": self._algorithm.budget.begun,
            "rng": self._rng.bit_generator.state,
            **self._algorithm.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from a saved run that had the same arguments, apart from budget and device.

        If the arguments leave the learner open, the run takes the one that wrote the state. It
        always takes the state's `revision`.
        """
        state, before = _upgraded(state), dict(vars(self))
        learner = self._required_learner or state.get("learner_name")
        for key, ours in (self._identity | {"learner_name": learner}).items():
            if state.get(key) != ours:
                name = key.removesuffix("_name")
                raise ConfigError(
                    f"The saved state has the {name} {state.get(key)!r}, not {ours!r}."
                )
        names = list(self._entry.task.heuristics)
        if (saved := state.get("heuristics", names)) != names and sorted(saved) == sorted(names):
            raise ConfigError(f"The saved state has the heuristics in the order {saved}. Keep it.")
        if len(saved) != len(names):
            raise ConfigError(f"The saved state has the heuristics {saved}, not {names}.")
        try:
            self._load(state)
        except (LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
            self.close()
            vars(self).update(before)
            raise ConfigError(f"The saved state does not fit this run: {error}") from error
        before["_algorithm"].close()

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Copy through `state_dict`: a plain copy would detach PPO's arrays from its weights."""
        return {k: v for k, v in vars(self).items() if k != "_algorithm"}, self.state_dict()

    def __setstate__(self, saved: tuple[dict[str, Any], dict[str, Any]]) -> None:
        vars(self).update(saved[0])
        self._load(saved[1])

    @property
    def _identity(self) -> dict[str, Any]:
        return {"task": self._entry.name, "method": self._method}

    def _start(self, learner: str, **stored: Any) -> None:
        """Build a new run under `learner`. `stored` overrides the user's settings."""
        entry, method, preset = self._entry, self._method, self._preset
        env = entry.task.make_env()
        try:
            given = self._given | stored
            self.settings = presets.settings_for(entry, env, method, learner, preset, given)
            entry = variant_for(entry, self.settings)
            self.solver = None
            if method == "barfi":
                self.solver = presets.solver_for(entry, preset, self.settings, self._solver)
            self._rng = np.random.default_rng(self._seed)
            self._algorithm: Algorithm = self._new_algorithm(entry, env)
        except BaseException:
            env.close()
            raise
        self._rows: list[Row] = []

    def _new_algorithm(self, entry: Entry, env: Any) -> Algorithm:
        method, settings, budget = self._method, self.settings, Budget(self.steps, self.episodes)
        if settings.learner == "replay":
            return ReplayAlgorithm(
                entry, env, method, settings, self.solver, budget, self._rng, self._device
            )
        task = replace(entry.task, aux_reward=None) if method == "ppo-primary" else entry.task
        context = RunContext(task, settings, budget, self._rng, env, self._device)
        return PpoBarfi(context, self.solver) if method == "barfi" else FixedRewardPpo(context)

    def _load(self, state: Mapping[str, Any]) -> None:
        """Load into a new algorithm, so that the old one survives a state that does not fit."""
        self._start(state["learner_name"], revision=state["revision"])
        self._rows, budget = [dict(row) for row in state["rows"]], self._algorithm.budget
        budget.steps, budget.begun = state["steps"], state["episodes_begun"]
        budget.episodes = len(self._rows)
        self._algorithm.load_state_dict(state)
        self._rng.bit_generator.state = state["rng"]

    def _row(self, episode: FinishedEpisode) -> Row:
        """Put the budget's counter first and the return second, as run folders expect."""
        number = {"episode": len(self._rows) + 1}
        row = {"return": episode.totals[0], "length": episode.length}
        return number | row if self.steps is None else {"step": episode.step} | row | number


def train(
    task: str | Task,
    method: str = "barfi",
    solver: Any = None,
    seed: int = 0,
    episodes: int | None = None,
    preset: str = "default",
    settings: Mapping[str, Any] | TrainingSettings | None = None,
    *,
    steps: int | None = None,
    device: str | torch.device | None = None,
) -> Run:
    """Train a policy.

    Args:
        task: A name in `TASKS`, or a `Task`.
        method: A name in `METHODS`.
        solver: For BARFI: a name, a mapping or a settings object, as in `bilevel`. The preset
            fills in what a name or a mapping leaves out, and chooses the solver by default.
        seed: Seeds everything that is random in the run.
        episodes: A budget of episodes. With neither budget, a built-in task plays the paper's
            number and any other 500.
        preset: `default`, or `paper` for the published method and settings.
        settings: Changes to the preset: see `TrainingSettings`.
        steps: A budget of environment steps, in place of `episodes`. PPO meets it exactly, but
            for a vector environment's last step. The replay learner finishes its last episode.
        device: Where the policy and PPO's critics compute, such as `cuda`. Their weights, the
            environments and the learned reward stay on the CPU, so states and results load
            anywhere. It pays only for images or a large `policy`. GPUs are untested.
    """
    training = Training(
        task, method, solver, seed, episodes, preset, settings, steps=steps, device=device
    )
    while not training.done:
        training.advance()
    return training.result()


def _integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ConfigError(f"{name}: must be a whole number from {least} up, not {value!r}.")
    return int(value)


def _upgraded(state: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(state, Mapping):
        raise ConfigError(
            f"A state is what state_dict() returned, not a {type(state).__name__}. Read a file "
            "with torch.load(path, weights_only=True) first."
        )
    state, version = {"revision": 1, **state}, state.get("version")
    if version == 1:  # version 1 had only the replay learner, which has no open episodes
        rows = state.get("rows", ())
        counts = {"steps": sum(row["length"] for row in rows), "episodes_begun": 0}
        return {**state, **counts, "version": 2, "learner_name": "replay", "statistics": {}}
    if version != STATE_VERSION:
        raise ConfigError(
            f"This is not a Training state of version 1 to {STATE_VERSION}: its version is "
            f"{version!r}. If a newer bilevel wrote it, upgrade."
        )
    return state
