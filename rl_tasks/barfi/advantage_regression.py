"""Proposes weights for the heuristics that predict a rare primary reward."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from rl_tasks.barfi.losses import RolloutBatch
from rl_tasks.stateful import Stateful

MEMORY = 0.9
"""The decay of earlier rollouts' statistics at each new rollout in which r_p varies."""
RIDGE_SAMPLES, RIDGE_SHARE = 64, 0.1
"""The ridge penalty is RIDGE_SAMPLES plus RIDGE_SHARE times the number of samples."""
RARE_SHARE = 0.2
"""r_p is rare if at most this share of the steps differ from its median."""
NEGLIGIBLE = 0.01
"""A difference from the median counts if it exceeds this share of the largest difference."""
ANNEAL_START, ANNEAL_END = 0.35, 0.7
"""The weights fall linearly to 0 between these shares of the budget. A heuristic that correlates
with r_p need not cause it, so the run ends without them."""


class AdvantageRegression(Stateful):
    """Regresses the primary advantage on each heuristic's discounted future payments.

    A hypergradient compares two noisy gradients, and needs dozens of rollouts that contain r_p. A
    regression over steps needs only a few. All the candidates of a run share one regression.
    """

    STORED: ClassVar = {"products": "_products", "noise": "_noise", "peak": "peak"}

    def __init__(self, heuristics: int, gain: float) -> None:
        self._gain = gain
        self._products = torch.zeros(1 + heuristics, 1 + heuristics, dtype=torch.float64)
        """The correlation matrix of r_p and the heuristics, times the effective sample size."""
        self._noise = 0.0
        """The variance of an entry of `_products` if the true correlation is 0."""
        self.peak = torch.zeros(heuristics, dtype=torch.float32)
        """For each heuristic, the weight of largest magnitude proposed so far."""

    def add(self, batch: RolloutBatch, spent: float) -> None:
        if batch.has_no_primary_signal or not self._gain:
            return
        steps, settings = batch.steps, batch.settings
        self._products, self._noise = MEMORY * self._products, MEMORY**2 * self._noise
        # Terminal rewards are left out: paying for the approach to a goal that ends the episode
        # would teach the policy never to arrive.
        if _is_rare(steps.rewards[~batch.terminated, 0]):
            # Without centring, a cost per step would predict only when the episode ends.
            aux = steps.rewards[:, 1:] - steps.rewards[:, 1:].mean(0)
            series = torch.vstack([steps.advantages[:, 0], batch.accumulated(aux.T)]).double()
            overlap = (settings.discount * settings.advantage_decay) ** 2
            samples = len(steps) * (1 - overlap) / (1 + overlap)
            self._products += samples * series.corrcoef().nan_to_num()
            self._noise += samples
        weights = self.weights(spent)
        self.peak = torch.where(weights.abs() > self.peak.abs(), weights, self.peak)

    def weights(self, spent: float) -> Tensor:
        """Return the annealed slopes, after shrinking each correlation by its standard error."""
        samples, among = self._products[0, 0], self._products[1:, 1:]
        significant = nn.functional.softshrink(self._products[1:, 0], math.sqrt(self._noise))
        ridge = (RIDGE_SAMPLES + RIDGE_SHARE * samples) * torch.eye(len(among), dtype=among.dtype)
        slopes = torch.linalg.solve(among + ridge, significant)
        annealing = min(max((ANNEAL_END - spent) / (ANNEAL_END - ANNEAL_START), 0), 1)
        return (self._gain * annealing * slopes).float()


def _is_rare(primary: Tensor) -> bool:
    if not len(primary):
        return False
    deviation = (primary - primary.median()).abs()
    return bool(0 < (deviation > NEGLIGIBLE * deviation.max()).float().mean() <= RARE_SHARE)
