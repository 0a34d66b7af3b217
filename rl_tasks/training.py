"""One run of one method on one task, whole or a few episodes at a time."""

from collections.abc import Mapping
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np
import torch

import bilevel
from bilevel import ConfigError
from rl_tasks import presets
from rl_tasks.catalogue import look_up, unknown, variant_for
from rl_tasks.courses.base import Course
from rl_tasks.courses.ppo import PPO_METHODS, PpoCourse
from rl_tasks.courses.replay import BASELINES, ReplayCourse
from rl_tasks.experience.budget import Budget
from rl_tasks.experience.steps import Outcome
from rl_tasks.models import devices
from rl_tasks.run import Row, Run
from rl_tasks.settings import TrainingSettings
from rl_tasks.states import STATE_VERSION, upgraded
from rl_tasks.task import Task

METHODS = ("barfi", *BASELINES, *PPO_METHODS)
"""The names that `method` takes: BARFI, and baselines on a fixed mix of the rewards."""


class Training:
    """A run that can be paused, saved and continued. It takes the arguments of `train`."""

    episodes: int | None
    """How many the run plays in all, or None under a budget of steps."""
    steps: int | None
    """The budget of steps, or None under one of episodes."""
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
            episodes = _whole("episodes", entry.episodes if episodes is None else episodes, 1)
        elif episodes is not None:
            raise ConfigError("steps: a run has one budget. Give steps or episodes, not both.")
        self.episodes, self.steps = episodes, None if steps is None else _whole("steps", steps, 1)
        self._method, self._solver, self._seed = method, solver, _whole("seed", seed, 0)
        self._preset, self._given = preset, presets.given_settings(settings)
        self._device = devices.chosen(device)
        self._required_learner = presets.required_learner(method, preset, self._given)
        self._start(self._required_learner or presets.default_learner(entry))

    @property
    def done(self) -> bool:
        """Whether the budget is spent."""
        return self._course.budget.done

    @property
    def progress(self) -> int:
        """How much of the budget is spent: steps played, or episodes finished."""
        return len(self._rows) if self.steps is None else self._course.budget.steps

    @property
    def diverged(self) -> bool:
        """Whether BARFI's solver diverged in the latest outer step."""
        return self._course.diverged

    @property
    def problem(self) -> bilevel.Problem:
        """BARFI's problem at the current policy and reward. Using it does not disturb the run."""
        if self._method != "barfi":
            raise ConfigError('Only method="barfi" has a bi-level problem.')
        return self._course.problem()

    def advance(self) -> list[Row]:
        """Play a little and learn from it. Return a row for each episode that ended, if any did."""
        if self.done:
            return []
        start = len(self._rows)
        try:
            for outcome, beliefs in self._course.advance():
                self._rows.append(self._row(outcome) | beliefs)
        except BaseException:
            self._course.budget.episodes = len(self._rows)  # those that were lost are played again
            self.close()
            raise
        if self.done:
            self.close()
        return deepcopy(self._rows[start:])

    def result(self) -> Run:
        """The run so far."""
        return Run(self._rows, self._course.budget.steps, self._course.learned())

    def close(self) -> None:
        """Close the environments, as the run's end or failure does. `advance` opens new ones."""
        self._course.close()

    def state_dict(self) -> dict[str, Any]:
        """All that the rest of the run depends on. It loads with `weights_only=True`."""
        return {
            "version": STATE_VERSION,
            **self._identity,
            "learner_name": self.settings.learner,
            "revision": self.settings.revision,
            "heuristics": list(self._entry.task.heuristics),
            "rows": [dict(row) for row in self._rows],
            "steps": self._course.budget.steps,
            "episodes_begun": self._course.budget.begun,
            "rng": self._rng.bit_generator.state,
            **self._course.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from the state of a run with the same arguments, but for budget and device.

        If the arguments leave the learner open, the run takes the one that wrote the state. It
        always takes the state's `revision`.
        """
        state, before = upgraded(state), dict(vars(self))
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
        before["_course"].close()

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A copy goes through the state: PPO's arrays are views, which copying would part."""
        return {k: v for k, v in vars(self).items() if k != "_course"}, self.state_dict()

    def __setstate__(self, saved: tuple[dict[str, Any], dict[str, Any]]) -> None:
        vars(self).update(saved[0])
        self._load(saved[1])

    @property
    def _identity(self) -> dict[str, Any]:
        return {"task": self._entry.name, "method": self._method}

    def _start(self, learner: str, **stored: Any) -> None:
        entry, method, preset = self._entry, self._method, self._preset
        env = entry.task.make_env()
        try:
            given = self._given | stored
            self.settings = presets.settings_for(entry, env, method, learner, preset, given)
            entry = variant_for(entry, self.settings)
            self.solver = None
            if method == "barfi":
                self.solver = presets.solver_for(entry, preset, self.settings, self._solver)
            self._rng, budget = np.random.default_rng(self._seed), Budget(self.steps, self.episodes)
            kind = PpoCourse if learner == "ppo" else ReplayCourse
            self._course: Course = kind(
                entry, env, method, self.settings, self.solver, budget, self._rng, self._device
            )
        except BaseException:
            env.close()
            raise
        self._rows: list[Row] = []

    def _load(self, state: Mapping[str, Any]) -> None:
        """Into a new course, so that a state that does not fit spoils nothing."""
        self._start(state["learner_name"], revision=state["revision"])
        self._rows, budget = [dict(row) for row in state["rows"]], self._course.budget
        budget.steps, budget.begun = state["steps"], state["episodes_begun"]
        budget.episodes = len(self._rows)
        self._course.load_state_dict(state)
        self._rng.bit_generator.state = state["rng"]

    def _row(self, outcome: Outcome) -> Row:
        """The first column counts the budget, and the second is the one to judge the run by."""
        episode = {"episode": len(self._rows) + 1}
        row = {"return": outcome.totals[0], "length": outcome.length}
        return episode | row if self.steps is None else {"step": outcome.step} | row | episode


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
            fills in what a name or a mapping leaves out, and chooses one if there is none.
        seed: Decides all that is random in the run.
        episodes: A budget of episodes. With neither budget, a built-in task plays the paper's
            number and any other 500.
        preset: `default`, or `paper` for the published method and settings.
        settings: Changes to the preset: see `TrainingSettings`.
        steps: A budget of environment steps, in place of `episodes`. PPO keeps to it exactly, but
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


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ConfigError(f"{name}: must be a whole number from {least} up, not {value!r}.")
    return int(value)
