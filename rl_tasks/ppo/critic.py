"""PPO's critic: one network that estimates the return of each of several rewards."""

from collections.abc import Iterable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rl_tasks.devices import run_on
from rl_tasks.models.moments import Moments
from rl_tasks.models.networks import new_network
from rl_tasks.models.passes import passes_for
from rl_tasks.ppo.adam import ClippedAdam
from rl_tasks.ppo.context import RunContext
from rl_tasks.ppo.rollouts import Rollout, StepTensors
from rl_tasks.returns import discounted_returns
from rl_tasks.spaces import Array


def accumulated(columns: Array, discount: float, continues: Array) -> Array:
    """Return the discounted sum of each column, from each step to its episode's last step."""
    goes_on = torch.from_numpy(continues)
    sums = [discounted_returns(torch.from_numpy(c), discount, goes_on) for c in columns.T]
    return torch.stack(sums, dim=1).numpy()


class Critic:
    """Works on rewards divided by their `units`, so that their scales do not matter."""

    def __init__(self, context: RunContext, rewards: int) -> None:
        self.network = new_network(context.observations, context.settings.hidden, rewards, gain=0.1)
        self._device, values = context.device, partial(run_on, context.device, self.network)
        self._passes = passes_for(self.network, self.network, values, context.device)
        self._optimizer = ClippedAdam(self._passes)
        self._returns = Moments(rewards)
        self._so_far: dict[int, Array] = {}
        """The discounted sum of each unfinished episode's past rewards, by its number."""

    def __call__(self, inputs: Array) -> Array:
        """Return the values, which are 0 for a reward that has never been paid.

        Otherwise the network's errors would be standardised into advantages, and could end
        exploration before the first reward.
        """
        paid = (self._returns.variance > 0) | (self._returns.mean != 0)
        return self._passes(inputs).T * paid

    @property
    def units(self) -> Array:
        """The standard deviation of each reward's discounted sum, or 1 while it has only been 0."""
        spread = np.maximum(np.sqrt(self._returns.variance), 0.01 * np.abs(self._returns.mean))
        return np.where(spread > 0, spread, 1.0)

    @torch.no_grad()
    def measure(self, rollout: Rollout, rewards: Array, discount: float) -> None:
        """Update `units` with the rewards of a rollout."""
        stops = np.flatnonzero(~rollout.continues)
        starts = np.append(0, stops[:-1] + 1)
        terms = rewards.astype(np.float64)
        for start in starts[rollout.age[starts] > 0].tolist():
            terms[start] += discount * self._so_far.get(int(rollout.episode[start]), 0.0)
        # Reversing time turns the sum over later rewards into one over earlier rewards.
        follows = np.roll(rollout.continues, 1)[::-1].copy()
        sums = accumulated(terms[::-1].copy(), discount, follows)[::-1]
        ended = {outcome.number for outcome in rollout.finished}
        latest = zip(rollout.episode[stops].tolist(), sums[stops], strict=True)
        self._so_far = {number: total for number, total in latest if number not in ended}
        self._returns.update(sums)

    def fit(self, steps: StepTensors, batches: Iterable[Array], lr: float) -> None:
        """Regress on the λ-returns, with one update for each batch of indices."""
        inputs = steps.inputs.numpy()
        targets = (steps.advantages + steps.values).numpy(force=True).T.astype(np.float32)
        for batch in batches:
            errors = targets.take(batch, 1) - self._passes.forward(inputs.take(batch, 0))
            self._passes.backward(errors / len(batch))
            self._optimizer.ascend(lr)

    @torch.no_grad()
    def features(self, inputs: Tensor) -> Tensor:
        """Return the activations of the last hidden layer."""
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
