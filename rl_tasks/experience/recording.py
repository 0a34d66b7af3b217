"""Steps in the order in which a fleet takes them, and their sorting into a rollout."""

from typing import Any

import numpy as np

from rl_tasks.experience.steps import Outcome, Rollout
from rl_tasks.features import Array
from rl_tasks.models.actions import Actions
from rl_tasks.models.observations import Observations


class Recording:
    """Flat lists, which cost least to extend at every step."""

    def __init__(self, observations: Observations, actions: Actions, scales: Array) -> None:
        self._observations, self._scales = observations, scales
        nothing = [np.empty((0, width), np.float32) for width in (actions.width, actions.outputs)]
        self.ticks: list[tuple[Array, Array, Array, Array | None]] = [
            (observations.rows([]), nothing[0], nothing[1], None)
        ]
        """Observations, actions, outputs and offsets, for each call of the policy."""
        self.rewards: list[float] = []
        self.places: list[int] = []
        """The lane, the episode and its age, for each step."""
        self._finished: list[Outcome] = []
        self._endings: dict[int, Any] = {}
        self._terminations: list[int] = []

    def __len__(self) -> int:
        return len(self.places) // 3

    def end(self, outcome: Outcome, observation: Any, terminated: bool) -> None:
        """The latest step ended its episode."""
        self._finished.append(outcome._replace(totals=(self._scales * outcome.totals).tolist()))
        self._endings[len(self) - 1] = observation
        if terminated:
            self._terminations.append(len(self) - 1)

    def rollout(self, standing: dict[int, Any], log_std: Array) -> Rollout:
        """`standing` has the latest observation of each lane with an episode under way."""
        places = np.array(self.places, np.int64).reshape(-1, 3)
        order = places[:, 0].argsort(kind="stable")
        lane, episode, age = places[order].T.copy()
        continues = np.diff(episode, append=-1) == 0
        last = [
            self._endings[at] if at in self._endings else standing[places[at, 0]]
            for at in order[~continues].tolist()
        ]
        rows, actions, outputs, offsets = zip(*self.ticks, strict=True)
        masked = any(part is not None for part in offsets)
        pairs = zip(outputs, offsets, strict=True)
        filled = [np.zeros_like(like) if part is None else part for like, part in pairs if masked]
        rewards = np.array(self.rewards).reshape(-1, len(self._scales)) * self._scales
        return Rollout(
            observations=np.concatenate(rows)[order],
            actions=np.concatenate(actions)[order],
            offsets=np.concatenate(filled)[order] if masked else None,
            outputs=np.concatenate(outputs)[order],
            log_std=log_std.copy(),
            rewards=rewards[order].astype(np.float32),
            terminated=np.isin(order, self._terminations),
            continues=continues,
            last_observations=self._observations.rows(last),
            lane=lane,
            episode=episode,
            age=age,
            finished=self._finished,
        )
