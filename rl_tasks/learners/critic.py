"""One network that estimates the return of each of several rewards, each in its own unit."""

from collections.abc import Iterable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rl_tasks.experience.arena import Arena
from rl_tasks.experience.returns import discounted_returns
from rl_tasks.experience.steps import Rollout, Steps
from rl_tasks.features import Array
from rl_tasks.learners.adam import Adam
from rl_tasks.models.devices import run_on
from rl_tasks.models.moments import Moments
from rl_tasks.models.networks import new_network
from rl_tasks.models.passes import passes_for


def accumulated(columns: Array, discount: float, continues: Array) -> Array:
    """The discounted sum of each column, from each step to where its episode stops."""
    goes_on = torch.from_numpy(continues)
    sums = [discounted_returns(torch.from_numpy(c), discount, goes_on) for c in columns.T]
    return torch.stack(sums, dim=1).numpy()


class Critic:
    def __init__(self, arena: Arena, rewards: int) -> None:
        self.network = new_network(arena.observations, arena.settings.hidden, rewards, gain=0.1)
        self._device, values = arena.device, partial(run_on, arena.device, self.network)
        self._passes = passes_for(self.network, self.network, values, arena.device)
        self._optimizer = Adam(self._passes)
        self._returns = Moments(rewards)
        self._so_far: dict[int, Array] = {}
        """By episode under way, the discounted sum of its past rewards."""

    def __call__(self, inputs: Array) -> Array:
        """A reward that has never been paid is worth 0. The network's own errors would otherwise
        be standardised into advantages, and could end exploration before the first reward."""
        paid = (self._returns.variance > 0) | (self._returns.mean != 0)
        return self._passes(inputs).T * paid

    @property
    def units(self) -> Array:
        """The spread of each reward's discounted sum, or 1 while that has only been 0."""
        spread = np.maximum(np.sqrt(self._returns.variance), 0.01 * np.abs(self._returns.mean))
        return np.where(spread > 0, spread, 1.0)

    @torch.no_grad()
    def measure(self, rollout: Rollout, rewards: Array, discount: float) -> None:
        """Let the units take in more rewards."""
        stops = np.flatnonzero(~rollout.continues)
        starts = np.append(0, stops[:-1] + 1)
        terms = rewards.astype(np.float64)
        for start in starts[rollout.age[starts] > 0].tolist():
            terms[start] += discount * self._so_far.get(int(rollout.episode[start]), 0.0)
        # Backwards in time, the sum of later rewards is the sum of earlier ones.
        follows = np.roll(rollout.continues, 1)[::-1].copy()
        sums = accumulated(terms[::-1].copy(), discount, follows)[::-1]
        ended = {outcome.number for outcome in rollout.finished}
        latest = zip(rollout.episode[stops].tolist(), sums[stops], strict=True)
        self._so_far = {number: total for number, total in latest if number not in ended}
        self._returns.update(sums)

    def fit(self, steps: Steps, batches: Iterable[Array], lr: float) -> None:
        """Regress on the λ-returns, with one update for each batch of indices."""
        inputs = steps.inputs.numpy()
        targets = (steps.advantages + steps.values).numpy(force=True).T.astype(np.float32)
        for batch in batches:
            errors = targets.take(batch, 1) - self._passes.forward(inputs.take(batch, 0))
            self._passes.backward(errors / len(batch))
            self._optimizer.ascend(lr)

    @torch.no_grad()
    def features(self, inputs: Tensor) -> Tensor:
        """The last hidden layer."""
        return run_on(self._device, nn.Sequential(*list(self.network)[:-1]), inputs)

    def state_dict(self) -> dict[str, Any]:
        return {
            "network": deepcopy(dict(self.network.state_dict())),
            "optimizer": self._optimizer.state_dict(),
            "returns": self._returns.state_dict(),
            "so_far": {number: total.tolist() for number, total in self._so_far.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self._optimizer.load_state_dict(state["optimizer"])
        self._returns.load_state_dict(state["returns"])
        self._so_far = {number: np.array(total) for number, total in state["so_far"].items()}
