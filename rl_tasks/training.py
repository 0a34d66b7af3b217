"""One run of one method on one task, whole or a few episodes at a time."""

import math
from collections.abc import Mapping
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np
import torch

import bilevel
from bilevel import ConfigError
from rl_tasks import presets
from rl_tasks.barfi.replay.cycle import Barfi
from rl_tasks.catalogue import look_up, unknown
from rl_tasks.experience.collector import Collector
from rl_tasks.learners import shaping
from rl_tasks.learners.policy_gradient import PolicyGradient
from rl_tasks.run import Row, Run
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import Task

STATE_VERSION = 1

_BASELINES = {
    "reinforce-naive": (shaping.naive, False),
    "reinforce-potential": (shaping.potential, False),
    "reinforce-primary": (shaping.primary, False),
    "actor-critic-naive": (shaping.naive, True),
    "actor-critic-potential": (shaping.potential, True),
}
METHODS = ("barfi", *_BASELINES)


class Training:
    """A run that can be paused, saved and continued. It takes the arguments of `train`."""

    def __init__(
        self,
        task: str | Task,
        method: str = "barfi",
        solver: Any = None,
        seed: int = 0,
        episodes: int | None = None,
        preset: str = "default",
        settings: Mapping[str, Any] | TrainingSettings | None = None,
    ) -> None:
        entry = look_up(task)
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        if method != "barfi" and solver is not None:
            raise ConfigError(f'solver: {method} has no solver. Leave it out, or use "barfi".')
        self.episodes = _whole("episodes", entry.episodes if episodes is None else episodes, 1)
        """How many the run plays in all."""
        env = entry.task.make_env()
        self.settings = presets.settings_for(entry, env, preset, settings)
        self.solver = None
        if method == "barfi":
            self.solver = presets.solver_for(entry, preset, self.settings, solver)
        self._identity = {"task": entry.name, "method": method}
        self._rng = np.random.default_rng(_whole("seed", seed, 0))
        self._rows: list[Row] = []
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(self._rng.integers(2**63)))
            self._collector = Collector(entry, env, self.settings)
            self._learner = self._new_learner(method)

    @property
    def done(self) -> bool:
        return len(self._rows) >= self.episodes

    @property
    def problem(self) -> bilevel.Problem:
        """BARFI's problem at the current policy and reward. Using it does not disturb the run."""
        if not isinstance(self._learner, Barfi):
            raise ConfigError('Only method="barfi" has a bi-level problem.')
        return self._learner.problem()

    def advance(self) -> list[Row]:
        """Play the next few episodes, learn from them, and return a row for each."""
        if self.done:
            return []
        start = len(self._rows)
        for episode, beliefs in self._learner.advance(self.episodes - start):
            self._rows.append(
                {
                    "episode": len(self._rows) + 1,
                    "return": math.fsum(episode.primary.tolist()),
                    "length": len(episode),
                    **beliefs,
                }
            )
        return deepcopy(self._rows[start:])

    def result(self) -> Run:
        """The run so far."""
        learner = self._learner
        return Run(self._rows, self._collector, learner.policy, learner.alignment)

    def state_dict(self) -> dict[str, Any]:
        """All that the rest of the run depends on. It loads with `weights_only=True`."""
        return {
            "version": STATE_VERSION,
            **self._identity,
            "rows": [dict(row) for row in self._rows],
            "rng": self._rng.bit_generator.state,
            "features": self._collector.state_dict(),
            "learner": self._learner.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from the state of a run with the same arguments, or with fewer `episodes`."""
        if (version := state.get("version")) != STATE_VERSION:
            raise ConfigError(
                f"This is not a Training state of version {STATE_VERSION}: its version is "
                f"{version!r}. If a newer bilevel wrote it, upgrade."
            )
        for key, ours in self._identity.items():
            if state.get(key) != ours:
                raise ConfigError(
                    f"The saved state has the {key} {state.get(key)!r}, not {ours!r}."
                )
        before = self.state_dict()
        try:
            self._load(state)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            self._load(before)
            raise ConfigError(f"The saved state does not fit this run: {error}") from error

    def _load(self, state: Mapping[str, Any]) -> None:
        self._collector.load_state_dict(state["features"])
        self._learner.load_state_dict(state["learner"])
        self._rng.bit_generator.state = state["rng"]
        self._rows = [dict(row) for row in state["rows"]]

    def _new_learner(self, method: str) -> Barfi | PolicyGradient:
        collector, settings = self._collector, self.settings
        if method == "barfi":
            return Barfi(collector, settings, self.solver, self._rng)
        mix, critic = _BASELINES[method]
        lr = settings.actor_critic_lr if critic else settings.reinforce_lr
        return PolicyGradient(collector, settings, self._rng, mix, lr, critic)


def train(
    task: str | Task,
    method: str = "barfi",
    solver: Any = None,
    seed: int = 0,
    episodes: int | None = None,
    preset: str = "default",
    settings: Mapping[str, Any] | TrainingSettings | None = None,
) -> Run:
    """Train a policy.

    Args:
        task: A name in `TASKS`, or a `Task`.
        method: A name in `METHODS`.
        solver: For BARFI: a name, a mapping or a settings object, as in `bilevel`. The preset
            fills in what a name or a mapping leaves out. `neumann` if left out.
        episodes: The paper's budget for a built-in task if left out, and 500 for any other.
        preset: `default`, or `paper` for the published method and settings.
        settings: Changes to the preset: see `TrainingSettings`.
    """
    training = Training(task, method, solver, seed, episodes, preset, settings)
    while not training.done:
        training.advance()
    return training.result()


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ConfigError(f"{name}: must be a whole number from {least} up, not {value!r}.")
    return int(value)
