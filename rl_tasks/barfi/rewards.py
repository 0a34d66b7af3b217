"""The reward r_φ that the outer level learns under PPO: a built-in blend, or a user's module."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bilevel import ProblemError
from rl_tasks.models.observations import Observations

MAX_INPUTS, PROJECTED_INPUTS = 64, 16
"""With more than MAX_INPUTS inputs, the weights depend on PROJECTED_INPUTS random projections of
them."""
TYPICAL_REWARD = 0.05
"""The typical size of one step's reward, after it is divided by its unit."""


class Signals(NamedTuple):
    """The inputs of a learned reward, with a row for each step."""

    observations: Tensor
    inputs: Tensor
    """The normalised observations."""
    rewards: Tensor
    """A column for r_p and one for each heuristic, each divided by its unit."""
    units: Tensor
    """The unit of each reward: the standard deviation of its discounted sum."""


class Blend(nn.Module):
    """r_φ = r_p + Σₖ wₖ(s)·r_aux,ₖ on the scaled rewards, where wₖ(s) = levelₖ + slopeₖ·f(s).

    With `intrinsic`, a constant takes the place of the heuristics.
    """

    projection: Tensor | None

    def __init__(self, inputs: int, trust: Sequence[float], intrinsic: bool) -> None:
        super().__init__()
        self.intrinsic, projection = intrinsic, None
        if inputs > MAX_INPUTS:
            generator = torch.Generator().manual_seed(0)
            projection = torch.randn(
                inputs, PROJECTED_INPUTS, generator=generator, dtype=torch.float32
            )
        self.register_buffer("projection", projection, persistent=False)
        level = torch.tensor(trust, dtype=torch.float32)
        self.level = nn.Parameter(level, requires_grad=not intrinsic)
        features = inputs if projection is None else PROJECTED_INPUTS
        self.slope = nn.Parameter(level.new_zeros(features, 1 if intrinsic else len(trust)))

    def forward(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """Return the reward at each step, and the mean weight of r_p and of each heuristic."""
        primary, aux = signals.rewards[:, 0], signals.rewards[:, 1:]
        tilt, one = self._features(signals.inputs) @ self.slope, self.level.new_ones(1)
        if self.intrinsic:
            return primary + TYPICAL_REWARD * tilt[:, 0], torch.cat([one, self.level])
        weights = self.level + tilt
        return primary + (weights * aux).sum(1), torch.cat([one, weights.mean(0)])

    def _features(self, inputs: Tensor) -> Tensor:
        """Return f(s), with a norm of at most 1 so that one gain suits any number of inputs."""
        if self.projection is not None:
            inputs = nn.functional.normalize(inputs) @ self.projection
        return inputs / inputs.norm(dim=1, keepdim=True).clamp(min=1)


class OwnReward(nn.Module):
    """Gives a copy of `Task.reward` the interface of `Blend`. The copy reads unscaled rewards."""

    def __init__(self, module: nn.Module, observations: Observations) -> None:
        super().__init__()
        self.module, self.observations = (
            deepcopy(module).to("cpu", torch.float32).eval(),
            observations,
        )

    def forward(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """Return the rewards, and mean weights by finite differences, which suit any module."""
        seen, units = self.observations.for_module(signals.observations), signals.units

        def pay(rewards: Tensor) -> Tensor:
            raw = rewards * units
            try:
                paid = self.module(seen, raw[:, 0], raw[:, 1:])
            except (TypeError, RuntimeError, LookupError) as error:
                raise ProblemError(
                    "reward must take (observations, primary [steps], aux [steps, heuristics]), "
                    f"here with aux of shape {tuple(raw[:, 1:].shape)}, but it raised: {error}"
                ) from error
            if not torch.is_tensor(paid) or paid.shape != (len(raw),):
                raise ProblemError(
                    "reward must return one number for each step, of shape "
                    f"{(len(raw),)}, not {getattr(paid, 'shape', type(paid))}."
                )
            return paid / units[0]

        plain, nudges = pay(signals.rewards), TYPICAL_REWARD * torch.eye(len(units)).to(units)
        gains = [(pay(signals.rewards + nudge) - plain).mean() for nudge in nudges]
        return plain, torch.stack(gains) / TYPICAL_REWARD
