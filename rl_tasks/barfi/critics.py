"""The values of the primary reward and of the heuristics, kept apart."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rl_tasks.experience.arena import Arena
from rl_tasks.experience.steps import Rollout, Steps
from rl_tasks.features import Array
from rl_tasks.learners.critic import Critic, accumulated

LEVELLING = 0.5
"""How much of the common error in the heuristics' values one update removes."""


class SplitCritic(Critic):
    """PPO's critic of r_p, with a second network for the heuristics.

    In one network, a dense heuristic crowds out a sparse r_p even at weight 0, and errors that the
    two share pass for evidence that they agree.
    """

    def __init__(self, arena: Arena, heuristics: int) -> None:
        super().__init__(arena, 1)
        self.second, self.settings = Critic(arena, heuristics), arena.settings

    def __call__(self, inputs: Array) -> Array:
        return np.hstack([super().__call__(inputs), self.second(inputs)])

    @property
    def units(self) -> Array:
        return np.append(super().units, self.second.units)

    def measure(self, rollout: Rollout, rewards: Array, discount: float) -> None:
        super().measure(rollout, rewards[:, :1], discount)
        self.second.measure(rollout, rewards[:, 1:], discount)

    def fit(self, steps: Steps, batches: Iterable[Array], lr: float) -> None:
        batches = list(batches)
        super().fit(_columns(steps, slice(1)), batches, lr)
        self.second.fit(self._levelled(_columns(steps, slice(1, None))), batches[::3], lr)

    def features(self, inputs: Tensor) -> Tensor:
        return self.second.features(inputs)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"second": self.second.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.second.load_state_dict(state["second"])

    @torch.no_grad()
    def _levelled(self, steps: Steps) -> Steps:
        """Move all values towards the level at which their errors cancel.

        A heuristic often has a large mean. Bootstrapping would take dozens of updates to learn it,
        and saturate the network on the way.
        """
        discount, decay = self.settings.discount, self.settings.advantage_decay
        leak = 1 - discount * steps.next_values.ne(0).float()
        errors = steps.rewards + discount * steps.next_values - steps.values
        shift = LEVELLING * errors.mean(0) / leak.mean(0)
        *_, bias = self.second.network.parameters()
        bias.add_(shift)
        lost = accumulated((leak * shift).numpy(), discount * decay, steps.continues.numpy())
        return replace(
            steps, values=steps.values + shift, advantages=steps.advantages - torch.from_numpy(lost)
        )


def _columns(steps: Steps, columns: slice) -> Steps:
    names = ("rewards", "values", "next_values", "advantages")
    return replace(steps, **{name: getattr(steps, name)[:, columns] for name in names})
