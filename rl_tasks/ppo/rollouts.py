"""A rollout in its three forms: a buffer being filled, NumPy arrays, and tensors to learn from."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from rl_tasks.algorithm import FinishedEpisode
from rl_tasks.models.actions import Actions
from rl_tasks.models.observations import Observations
from rl_tasks.spaces import Array
from rl_tasks.stateful import as_arrays, plain


@dataclass(frozen=True)
class Rollout:
    """Arrays with a row for each step, sorted by environment and then by time."""

    observations: Array
    actions: Array
    offsets: Array | None
    """What action masks added to the policy's outputs, if there were any."""
    outputs: Array
    """The outputs of the policy that acted, including `offsets`."""
    log_std: Array
    """The log standard deviation of the policy that acted. It is the same for all steps."""
    rewards: Array
    """A column for the primary reward, then one for each heuristic."""
    terminated: Array
    continues: Array
    """Whether the next row is the next step of the same episode."""
    last_observations: Array
    """The next observation of each step at which `continues` is false."""
    env_id: Array
    episode: Array
    """The number of each step's episode."""
    age: Array
    """The index of each step within its episode."""
    finished: list[FinishedEpisode]

    def __len__(self) -> int:
        return len(self.actions)

    def state_dict(self) -> dict[str, Tensor | None]:
        """Return the arrays as tensors. `finished` is left out, as the history already has it."""
        arrays = {name: value for name, value in vars(self).items() if name != "finished"}
        arrays["lane"] = arrays.pop("env_id")
        return plain(arrays)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Self:
        arrays = as_arrays(state)
        arrays["env_id"] = arrays.pop("lane")
        return cls(**arrays, finished=[])


@dataclass(frozen=True)
class StepTensors:
    """A rollout as tensors. Rewards, values and advantages have a column for each reward."""

    observations: Tensor
    inputs: Tensor
    """The normalised observations."""
    actions: Tensor
    offsets: Tensor | None
    log_prob: Tensor
    """The log-probability of each action under the policy that took it."""
    rewards: Tensor
    """The rewards, each divided by its unit in `Critic.units`."""
    values: Tensor
    next_values: Tensor
    """The value of each next observation. It is 0 after termination, but not after truncation."""
    advantages: Tensor
    continues: Tensor
    episode: Tensor

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, index: Any) -> Self:
        changes: dict[str, Any] = {k: v[index] for k, v in vars(self).items() if v is not None}
        return replace(self, **changes)


class RolloutBuffer:
    """Holds steps in the order in which they are taken, in flat lists that are cheap to extend."""

    def __init__(self, observations: Observations, actions: Actions, scales: Array) -> None:
        self._observations, self._scales = observations, scales
        nothing = [np.empty((0, width), np.float32) for width in (actions.width, actions.outputs)]
        self.policy_calls: list[tuple[Array, Array, Array, Array | None]] = [
            (observations.rows([]), nothing[0], nothing[1], None)
        ]
        """Observations, actions, outputs and offsets, for each call of the policy."""
        self.rewards: list[float] = []
        self.places: list[int] = []
        """Three entries for each step: its environment, its episode, and its index there."""
        self._finished: list[FinishedEpisode] = []
        self._endings: dict[int, Any] = {}
        self._terminations: list[int] = []

    def __len__(self) -> int:
        return len(self.places) // 3

    def end(self, outcome: FinishedEpisode, observation: Any, terminated: bool) -> None:
        """Record that the latest step ended its episode."""
        self._finished.append(outcome._replace(totals=(self._scales * outcome.totals).tolist()))
        self._endings[len(self) - 1] = observation
        if terminated:
            self._terminations.append(len(self) - 1)

    def rollout(self, current: dict[int, Any], log_std: Array) -> Rollout:
        """Sort the steps. `current` has the latest observation of each unfinished episode."""
        places = np.array(self.places, np.int64).reshape(-1, 3)
        order = places[:, 0].argsort(kind="stable")
        env_id, episode, age = places[order].T.copy()
        continues = np.diff(episode, append=-1) == 0
        last = [
            self._endings[at] if at in self._endings else current[places[at, 0]]
            for at in order[~continues].tolist()
        ]
        rows, actions, outputs, offsets = zip(*self.policy_calls, strict=True)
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
            env_id=env_id,
            episode=episode,
            age=age,
            finished=self._finished,
        )
