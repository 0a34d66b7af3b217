"""Many episodes under way at once, with one call to the policy for all of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from bilevel import BilevelWarning
from rl_tasks.experience.budget import Budget
from rl_tasks.experience.lanes import Lanes
from rl_tasks.experience.recording import Recording
from rl_tasks.experience.remembering import Arguments, warn_of_memory
from rl_tasks.experience.rollouts import Scorer
from rl_tasks.experience.steps import Outcome, Rollout
from rl_tasks.features import Array
from rl_tasks.models.actions import Actions
from rl_tasks.models.observations import Observations
from rl_tasks.spaces import assemble, pick

Outputs = Callable[[Array], Array]
"""Rows of observations -> the policy's outputs, with a column for each."""


@dataclass(slots=True)
class _UnderWay:
    number: int
    observation: Any
    offsets: Array | None
    totals: list[float]
    length: int = 0


@dataclass(eq=False)
class Fleet:
    lanes: Lanes
    observations: Observations
    actions: Actions
    score: Scorer
    aux_scale: float
    budget: Budget
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._episodes: dict[int, _UnderWay] = {}
        """By lane."""
        self._unchecked: list[Arguments] | None = [] if self.lanes.size > 1 else None
        """The ends of the first rollout, on which the reward functions are tried for memory."""

    def collect(self, outputs_of: Outputs, log_std: Array, steps: int) -> Rollout:
        """Play about so many steps, or as many as the budget allows."""
        self._open()
        budget, episodes = self.budget, self._episodes
        scales = np.array([1.0] + [self.aux_scale] * len(self.score.heuristics))
        recording = Recording(self.observations, self.actions, scales)
        while len(recording) < steps and not budget.done:
            lanes = self._ready()
            if not lanes:
                if not budget.has_room:
                    break
                self.lanes.step([], np.empty((0, self.actions.width)))  # every lane is resetting
                continue
            rows = self.observations.rows([episodes[lane].observation for lane in lanes])
            outputs, offsets = outputs_of(rows), self._offsets(lanes)
            if offsets is not None:
                outputs = outputs + offsets.T
            actions = self.actions.sample(outputs, log_std, self.rng).T
            recording.ticks.append((rows, actions, outputs.T, offsets))
            self._step(lanes, actions, recording)
        if self._unchecked:
            warn_of_memory(self.score, self._unchecked[-1], self._unchecked[0])
            self._unchecked = None
        return recording.rollout({lane: e.observation for lane, e in episodes.items()}, log_std)

    def abandon(self) -> None:
        """Drop the episodes under way, and close the environments."""
        self._forget()
        self.lanes.close()

    def state_dict(self) -> dict[str, Any]:
        def plain(episode: _UnderWay) -> dict[str, Any]:
            parts = [pick(episode.observation, path) for path in self.observations.paths]
            return {
                "number": episode.number,
                "observation": [torch.from_numpy(np.array(part)) for part in parts],
                "offsets": None if episode.offsets is None else torch.tensor(episode.offsets),
                "totals": list(episode.totals),
                "length": episode.length,
            }

        episodes = {lane: plain(episode) for lane, episode in self._episodes.items()}
        return {"episodes": episodes, "lanes": self.lanes.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def restored(saved: dict[str, Any]) -> _UnderWay:
            parts = (
                part.numpy().copy() if part.ndim else part.item() for part in saved["observation"]
            )
            offsets = None if saved["offsets"] is None else saved["offsets"].numpy()
            observation = assemble(self.observations.space, parts)
            return _UnderWay(
                saved["number"], observation, offsets, [*saved["totals"]], saved["length"]
            )

        episodes = {lane: restored(saved) for lane, saved in state["episodes"].items()}
        self.lanes.load_state_dict(state["lanes"])
        self.budget.under_way += len(episodes) - len(self._episodes)
        self._episodes = episodes

    def _open(self) -> None:
        reached = self.lanes.open()
        if reached is not None and not all(self._is_at(lane, reached) for lane in self._episodes):
            warnings.warn(
                "The episodes under way could not be played back, so new ones begin and the run "
                "does not continue exactly. Let env.reset(seed=...) decide all that is random.",
                BilevelWarning,
                stacklevel=2,
            )
            self._forget()
        elif self.lanes.should_forget:
            self._forget()

    def _is_at(self, lane: int, reached: dict[int, Any]) -> bool:
        if reached.get(lane) is None:
            return False
        found, saved = self.observations.rows([reached[lane], self._episodes[lane].observation])
        # Moments that the lanes share have moved on, so the same state now reads otherwise.
        rescaled = any(name.startswith("obs_rms") for name in self.lanes.statistics())
        if same := np.array_equal(found, saved):
            self._episodes[lane].observation = reached[lane]  # in the environment's own types
        return same or rescaled

    def _forget(self) -> None:
        self.budget.under_way -= len(self._episodes)
        self._episodes.clear()
        self.lanes.forget()

    def _ready(self) -> list[int]:
        """The lanes to step next, with new episodes in those that had none."""
        budget, episodes, size = self.budget, self._episodes, self.lanes.size
        for lane in range(size) if len(episodes) < size else ():
            if (
                lane not in episodes
                and budget.has_room
                and (sight := self.lanes.begin(lane, self.rng))
            ):
                totals = [0.0] * len(self.score.sources)
                episodes[lane] = _UnderWay(budget.begun, sight[0], self._mask(sight[1]), totals)
                budget.begun, budget.under_way = budget.begun + 1, budget.under_way + 1
        lanes = sorted(episodes)
        return lanes if self.lanes.in_lockstep else lanes[: int(min(budget.steps_left, size))]

    def _step(self, lanes: list[int], actions: Array, recording: Recording) -> None:
        budget, episodes, score = self.budget, self._episodes, self.score
        for lane, action, following, reward, terminated, truncated, info in self.lanes.step(
            lanes, actions
        ):
            episode = episodes[lane]
            rewards = score(episode.observation, action, following, reward, info)
            if self._unchecked is not None:
                self._unchecked[1:] = [(episode.observation, action, following, info)]
            recording.rewards += rewards
            recording.places += lane, episode.number, episode.length
            for index, value in enumerate(rewards):
                episode.totals[index] += value
            episode.length += 1
            budget.steps += 1
            if terminated or truncated:
                outcome = Outcome(episode.number, episode.totals, episode.length, budget.steps)
                recording.end(outcome, following, bool(terminated))
                del episodes[lane]
                budget.episodes, budget.under_way = budget.episodes + 1, budget.under_way - 1
            else:
                episode.observation, episode.offsets = following, self._mask(info) if info else None

    def _mask(self, info: dict[str, Any]) -> Array | None:
        mask = info.get("action_mask")
        return None if mask is None else self.actions.offsets(mask)

    def _offsets(self, lanes: list[int]) -> Array | None:
        each = [self._episodes[lane].offsets for lane in lanes]
        if all(offsets is None for offsets in each):
            return None
        free = np.zeros(self.actions.outputs)
        return np.array([free if offsets is None else offsets for offsets in each], np.float32)
