"""The reward r_φ and the discount γ_φ that the replay learner learns, and the report on them."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from rl_tasks.features import Features
from rl_tasks.paper.collector import Collector
from rl_tasks.paper.episodes import Batch, Episode, as_array
from rl_tasks.paper.policies import readout
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import checked_rewards


class Blend(nn.Module):
    """r_φ = φ₁(s) + φ₂(s)·r_p + φ₃(s)·r_aux, with one φ₃ for each heuristic."""

    units: Tensor
    """The divisors of the constant 1, of r_p and of each heuristic."""

    def __init__(self, features: int, heuristics: int, heads: str) -> None:
        super().__init__()
        layer = nn.Linear(features, 2 + heuristics, dtype=torch.float32)
        self.level, self.slope = layer.bias, None if heads == "scalar" else layer.weight
        self.register_buffer("units", torch.ones_like(self.level))
        if heads != "random":
            self.start_from(trust=0.0)

    @torch.no_grad()
    def start_from(self, trust: float) -> None:
        self.level[0], self.level[1], self.level[2:] = 0.0, 1.0, trust
        if self.slope is not None:
            self.slope.zero_()

    def weights(self, features: Tensor) -> Tensor:
        """Return φ₁, φ₂, φ₃, … as rows, with a column for each state."""
        if self.slope is not None:
            return readout(self.slope, self.level, features)
        return torch.cat([self.level[:1], self.level.new_ones(1), self.level[2:]])[:, None]

    def forward(self, features: Tensor, primary: Tensor, aux: Tensor) -> Tensor:
        signals = torch.cat([torch.ones_like(primary)[None], primary[None], aux.T])
        return (self.weights(features) * (signals / self.units[:, None])).sum(0)


class Alignment(nn.Module):
    """The learned reward and discount. A user's reward module reads observations, not features."""

    def __init__(
        self, features: int, heuristics: int, settings: TrainingSettings, own: nn.Module | None
    ) -> None:
        super().__init__()
        self.reward = (
            Blend(features, heuristics, settings.reward_heads)
            if own is None
            else deepcopy(own).float().eval()
        )
        logit = torch.tensor(math.log(settings.discount / (1 - settings.discount)))
        self.discount_logit = nn.Parameter(logit.float(), requires_grad=settings.discount_lr > 0)

    @property
    def discount(self) -> Tensor:
        return self.discount_logit.sigmoid()

    def forward(self, batch: Batch) -> Tensor:
        inputs = batch.features if isinstance(self.reward, Blend) else batch.observations
        return checked_rewards(self.reward(inputs, batch.primary, batch.aux), len(batch.primary))

    @torch.no_grad()
    def trust(self, batch: Batch) -> list[float]:
        """Return each heuristic's mean weight over the steps, in the reward's own units.

        It is measured by adding one unit of the heuristic, so it suits any reward module.
        """
        count, plain = batch.aux.shape[1], self(batch)
        units = self.reward.units[2:] if isinstance(self.reward, Blend) else torch.ones(count)
        nudged = (replace(batch, aux=batch.aux + nudge) for nudge in units.diag())
        return [(self(other) - plain).mean().item() for other in nudged]

    @torch.no_grad()
    def describe(self, collector: Collector, episodes: list[Episode]) -> list[dict[str, float]]:
        """Return each episode's history columns: learned return, discount and weights."""
        batch, names = collector.batch(episodes), collector.task.heuristics
        shared = {"discount": self.discount.item()}
        shared |= {f"trust_{n}": value for n, value in zip(names, self.trust(batch), strict=True)}
        rewards = self(batch).split([len(episode) for episode in episodes])
        return [{"learned_return": part.sum().item(), **shared} for part in rewards]


_TRUST_LEVELS = (
    (0.5, "trusted: the policy was taught to seek it"),
    (0.15, "partly trusted: it was given a small say"),
    (-0.15, "ignored: it had little say, on average"),
    (-math.inf, "distrusted: the policy was taught to avoid it"),
)


class LearnedReward:
    """Maps an observation and that step's primary and auxiliary rewards to r_φ."""

    def __init__(
        self,
        alignment: Alignment,
        features: Features,
        space: spaces.Space[Any],
        aux_scale: float,
    ) -> None:
        self._alignment, self._features, self._space = alignment, features, space
        self._aux_scale = np.float32(aux_scale)
        self.module = alignment.reward
        """The trained copy of `Task.reward`, or else the built-in blend."""
        self.discount = alignment.discount.item()
        """The discount to use with this reward."""

    @torch.no_grad()
    def __call__(
        self, observation: Any, primary: float, aux: float | Sequence[float] = ()
    ) -> float:
        observations, unused = as_array(self._space, [observation]), np.zeros(1, np.float32)
        rewards = np.array([primary], np.float32), np.array(aux, np.float32).reshape(1, -1)
        step = Episode(
            observations,
            actions=unused,
            primary=rewards[0],
            aux=rewards[1] * self._aux_scale,
            terminated=False,
            log_prob=unused,
            basis=self._features,
        )
        return self._alignment(Batch.of([step], limit=1)).item()


def explain(reward: LearnedReward, trust: dict[str, float]) -> str:
    lines = [
        f"The heuristic {name!r} was {next(text for low, text in _TRUST_LEVELS if weight >= low)}. "
        f"Its weight ended at {weight:+.2f}, where that of the primary reward began at +1."
        for name, weight in trust.items()
    ] or ["There was no heuristic: the learned reward is the primary one and an intrinsic one."]
    return "\n".join([*lines, f"The discount ended at {reward.discount:.3f}."])
