"""The reward r_φ that the outer level learns under PPO: a built-in blend, or a user's module."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bilevel import ConfigError, ProblemError
from rl_tasks.models.observations import Observations
from rl_tasks.ppo.agent import PPO
from rl_tasks.task import checked_rewards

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
            rng = torch.Generator().manual_seed(0)
            projection = torch.randn(inputs, PROJECTED_INPUTS, generator=rng, dtype=torch.float32)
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
        self.module = deepcopy(module).to("cpu", torch.float32).eval()
        self.observations = observations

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
            return checked_rewards(paid, len(raw)) / units[0]

        plain, nudges = pay(signals.rewards), TYPICAL_REWARD * torch.eye(len(units)).to(units)
        gains = [(pay(signals.rewards + nudge) - plain).mean() for nudge in nudges]
        return plain, torch.stack(gains) / TYPICAL_REWARD


class AlignedReward:
    """The reward that a run returns: r_φ of an observation and its rewards, on the scale of r_p."""

    VERSION = 1

    def __init__(self, reward: nn.Module, agent: PPO) -> None:
        self._reward, self._normaliser = deepcopy((reward, agent.normaliser))
        self._units = torch.tensor(agent.critic.units, dtype=torch.float32)
        self._aux_scale, self.discount = agent.settings.aux_scale, agent.settings.discount

    @property
    def module(self) -> nn.Module:
        """The trained copy of `Task.reward`, or else the built-in `Blend`."""
        return self._reward.module if isinstance(self._reward, OwnReward) else self._reward

    @torch.no_grad()
    def __call__(
        self, observation: Any, primary: float, aux: float | Sequence[float] = ()
    ) -> float:
        paid = np.append(primary, self._aux_scale * np.ravel(aux))
        if len(paid) != len(self._units):
            raise ConfigError(
                f"aux: give {len(self._units) - 1} values, one for each heuristic, not {aux!r}."
            )
        rows = self._normaliser.observations.rows([observation])
        rewards = torch.tensor(paid[None], dtype=torch.float32) / self._units
        inputs = torch.from_numpy(self._normaliser(rows))
        reward, _ = self._reward(Signals(torch.from_numpy(rows), inputs, rewards, self._units))
        return float(reward * self._units[0])

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        return self.VERSION, vars(self)

    def __setstate__(self, state: tuple[int, dict[str, Any]]) -> None:
        if state[0] != self.VERSION:
            raise ConfigError(f"This reward has format version {state[0]}. Upgrade bilevel.")
        vars(self).update(state[1])
