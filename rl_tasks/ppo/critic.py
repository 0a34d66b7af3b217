"""PPO's critics, which estimate the return of each of several rewards."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from rl_tasks.devices import run_on
from rl_tasks.models.networks import new_network
from rl_tasks.models.observations import Moments
from rl_tasks.models.passes import ClippedAdam, passes_for
from rl_tasks.ppo.collector import RunContext
from rl_tasks.ppo.rollouts import Rollout, StepTensors
from rl_tasks.returns import discounted_returns
from rl_tasks.spaces import Array
from rl_tasks.stateful import Stateful


def accumulated(columns: Array, discount: float, continues: Array) -> Array:
    """Return the discounted sum of each column, from each step to its episode's last step."""
    goes_on = torch.from_numpy(continues)
    sums = [discounted_returns(torch.from_numpy(c), discount, goes_on) for c in columns.T]
    return torch.stack(sums, dim=1).numpy()


class Critic(Stateful):
    """A value network for rewards divided by their `units`, so that their scales do not matter."""

    STORED: ClassVar = {
        "network": "network",
        "optimizer": "_optimizer",
        "returns": "_returns",
        "so_far": "_so_far",
    }

    def __init__(self, context: RunContext, rewards: int) -> None:
        self.network = new_network(context.observations, context.settings.hidden, rewards, gain=0.1)
        self._device, values = context.device, partial(run_on, context.device, self.network)
        self._passes = passes_for(self.network, self.network, values, context.device)
        self._optimizer = ClippedAdam(self._passes)
        self._returns = Moments(rewards)
        self._so_far: dict[int, list[float]] = {}
        """The discounted sum of each unfinished episode's past rewards, by the episode's number."""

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
        """Update `units` with a rollout's rewards."""
        stops = np.flatnonzero(~rollout.continues)
        starts = np.append(0, stops[:-1] + 1)
        terms = rewards.astype(np.float64)
        for start in starts[rollout.age[starts] > 0].tolist():
            terms[start] += discount * np.array(self._so_far.get(int(rollout.episode[start]), 0.0))
        # Reversing time turns the sum over later rewards into one over earlier rewards.
        follows = np.roll(rollout.continues, 1)[::-1].copy()
        sums = accumulated(terms[::-1].copy(), discount, follows)[::-1]
        ended = {outcome.number for outcome in rollout.finished}
        latest = zip(rollout.episode[stops].tolist(), sums[stops].tolist(), strict=True)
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


BIAS_STEP = 0.5
"""The share of the heuristics' mean value error that one update removes."""


class SplitCritic(Critic):
    """PPO's critic of r_p, with a second network for the heuristics.

    In a shared network, a dense heuristic would crowd out a sparse r_p even at weight 0. Errors
    common to both would also make their advantages seem to agree.
    """

    STORED: ClassVar = Critic.STORED | {"second": "second"}

    def __init__(self, context: RunContext, heuristics: int) -> None:
        super().__init__(context, 1)
        self.second, self.settings = Critic(context, heuristics), context.settings

    def __call__(self, inputs: Array) -> Array:
        return np.hstack([super().__call__(inputs), self.second(inputs)])

    @property
    def units(self) -> Array:
        return np.append(super().units, self.second.units)

    def measure(self, rollout: Rollout, rewards: Array, discount: float) -> None:
        super().measure(rollout, rewards[:, :1], discount)
        self.second.measure(rollout, rewards[:, 1:], discount)

    def fit(self, steps: StepTensors, batches: Iterable[Array], lr: float) -> None:
        batches = list(batches)
        super().fit(_columns(steps, slice(1)), batches, lr)
        corrected = self._with_bias_corrected(_columns(steps, slice(1, None)))
        self.second.fit(corrected, batches[::3], lr)

    def features(self, inputs: Tensor) -> Tensor:
        return self.second.features(inputs)

    @torch.no_grad()
    def _with_bias_corrected(self, steps: StepTensors) -> StepTensors:
        """Shift the output bias towards a mean TD error of 0, and return the steps to match.

        A heuristic often has a large mean. Bootstrapping would take dozens of updates to learn it,
        and saturate the network on the way.
        """
        discount, decay = self.settings.discount, self.settings.advantage_decay
        leak = 1 - discount * steps.next_values.ne(0).float()
        errors = steps.rewards + discount * steps.next_values - steps.values
        shift = BIAS_STEP * errors.mean(0) / leak.mean(0)
        *_, bias = self.second.network.parameters()
        bias.add_(shift)
        lost = accumulated((leak * shift).numpy(), discount * decay, steps.continues.numpy())
        return replace(
            steps, values=steps.values + shift, advantages=steps.advantages - torch.from_numpy(lost)
        )


def _columns(steps: StepTensors, columns: slice) -> StepTensors:
    names = ("rewards", "values", "next_values", "advantages")
    return replace(steps, **{name: getattr(steps, name)[:, columns] for name in names})
