"""The reward r_φ and the discount γ_φ that the replay learner's outer level learns."""

import math
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from bilevel import ProblemError
from rl_tasks.paper.collector import Collector
from rl_tasks.paper.episodes import Batch, Episode
from rl_tasks.paper.policies import readout
from rl_tasks.settings import TrainingSettings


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
        rewards = self.reward(inputs, batch.primary, batch.aux)
        if not torch.is_tensor(rewards) or rewards.shape != batch.primary.shape:
            raise ProblemError(
                "reward must return one number for each step, of shape "
                f"{tuple(batch.primary.shape)}, not {getattr(rewards, 'shape', type(rewards))}."
            )
        return rewards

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
