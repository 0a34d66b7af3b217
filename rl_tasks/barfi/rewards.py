"""What the outer level learns: the reward r_φ."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bilevel import ProblemError
from rl_tasks.models.observations import Observations

MOST_INPUTS, PROJECTED = 64, 16
"""With more inputs than the first, weights depend on so many random mixtures of them."""
USUAL_PAY = 0.05
"""About what a reward in its own unit pays in a step."""


class Signals(NamedTuple):
    """What a reward is made from, with a row for each step."""

    observations: Tensor
    inputs: Tensor
    """The normalised observations."""
    rewards: Tensor
    """r_p, then each heuristic, each in its own unit."""
    units: Tensor


class Blend(nn.Module):
    """r_φ = r_p + Σₖ wₖ(s)·r_aux,ₖ in the rewards' units, where wₖ(s) = levelₖ + slopeₖ·f(s).

    An `intrinsic` blend weighs a constant in place of the heuristics.
    """

    projection: Tensor | None

    def __init__(self, inputs: int, trust: Sequence[float], intrinsic: bool) -> None:
        super().__init__()
        self.intrinsic, projection = intrinsic, None
        if inputs > MOST_INPUTS:
            generator = torch.Generator().manual_seed(0)
            projection = torch.randn(inputs, PROJECTED, generator=generator, dtype=torch.float32)
        self.register_buffer("projection", projection, persistent=False)
        level = torch.tensor(trust, dtype=torch.float32)
        self.level = nn.Parameter(level, requires_grad=not intrinsic)
        features = inputs if projection is None else PROJECTED
        self.slope = nn.Parameter(level.new_zeros(features, 1 if intrinsic else len(trust)))

    def forward(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """The reward at each step, and the mean weight of r_p and of each heuristic."""
        primary, aux = signals.rewards[:, 0], signals.rewards[:, 1:]
        tilt, one = self._features(signals.inputs) @ self.slope, self.level.new_ones(1)
        if self.intrinsic:
            return primary + USUAL_PAY * tilt[:, 0], torch.cat([one, self.level])
        weights = self.level + tilt
        return primary + (weights * aux).sum(1), torch.cat([one, weights.mean(0)])

    def _features(self, inputs: Tensor) -> Tensor:
        """No longer than 1, so that one step size suits any number of them."""
        if self.projection is not None:
            inputs = nn.functional.normalize(inputs) @ self.projection
        return inputs / inputs.norm(dim=1, keepdim=True).clamp(min=1)


class OwnReward(nn.Module):
    """A copy of `Task.reward`, which reads observations and unscaled rewards, used as a `Blend`."""

    def __init__(self, module: nn.Module, observations: Observations) -> None:
        super().__init__()
        self.module, self.observations = (
            deepcopy(module).to("cpu", torch.float32).eval(),
            observations,
        )

    def forward(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """A weight is measured by adding a little of that reward, which suits any module."""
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

        plain, nudges = pay(signals.rewards), USUAL_PAY * torch.eye(len(units)).to(units)
        gains = [(pay(signals.rewards + nudge) - plain).mean() for nudge in nudges]
        return plain, torch.stack(gains) / USUAL_PAY
