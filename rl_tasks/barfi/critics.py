"""A critic with separate networks for the primary reward and for the heuristics."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_tasks.ppo.context import RunContext
from rl_tasks.ppo.critic import Critic, accumulated
from rl_tasks.ppo.rollouts import Rollout, StepTensors
from rl_tasks.spaces import Array

BIAS_STEP = 0.5
"""The share of the heuristics' mean value error that one update removes."""


class SplitCritic(Critic):
    """PPO's critic of r_p, with a second network for the heuristics.

    In a shared network, a dense heuristic would crowd out a sparse r_p even at weight 0. Errors
    common to both would also make their advantages seem to agree.
    """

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
        self.second.fit(
            self._with_bias_corrected(_columns(steps, slice(1, None))), batches[::3], lr
        )

    def features(self, inputs: Tensor) -> Tensor:
        return self.second.features(inputs)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"second": self.second.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.second.load_state_dict(state["second"])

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
