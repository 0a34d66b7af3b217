"""Weights for the heuristics that foretell a rare primary reward."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from rl_tasks.barfi.losses import Lesson

MEMORY = 0.9
"""What is kept of earlier rollouts at each new one in which r_p varies."""
PRIOR, RIDGE = 64, 0.1
"""Slopes shrink as if so many samples more, and that share of all, had shown no link."""
RARE, NEGLIGIBLE = 0.2, 0.01
"""r_p is rare if no more steps than the first leave its median by the second of its range."""
FADES_FROM, FADES_BY = 0.35, 0.7
"""Shares of the budget. What goes with r_p need not cause it, so the run ends without."""


class Foresight:
    """Regresses the primary advantage on what each heuristic is about to pay.

    A hypergradient compares two noisy gradients, and needs dozens of rollouts with r_p in them.
    This compares steps, and needs a few. All starts of a race share it.
    """

    def __init__(self, heuristics: int, gain: float) -> None:
        self._gain = gain
        self._products = torch.zeros(1 + heuristics, 1 + heuristics, dtype=torch.float64)
        """Correlations, r_p's first, times the independent samples behind them."""
        self._noise = 0.0
        """The variance of such a product where there is no link."""
        self.peak = torch.zeros(heuristics, dtype=torch.float32)
        """For each heuristic, the weight furthest from 0 that was proposed."""

    def add(self, lesson: Lesson, spent: float) -> None:
        if lesson.is_silent or not self._gain:
            return
        steps, settings = lesson.steps, lesson.settings
        self._products, self._noise = MEMORY * self._products, MEMORY**2 * self._noise
        # A goal that ends the episode is left out: pay on the way is a reason never to arrive.
        if _is_rare(steps.rewards[~lesson.terminated, 0]):
            # Centred, or a cost that stops with the episode would foretell only its end.
            aux = steps.rewards[:, 1:] - steps.rewards[:, 1:].mean(0)
            series = torch.vstack([steps.advantages[:, 0], lesson.accumulated(aux.T)]).double()
            overlap = (settings.discount * settings.advantage_decay) ** 2
            samples = len(steps) * (1 - overlap) / (1 + overlap)
            self._products += samples * series.corrcoef().nan_to_num()
            self._noise += samples
        weights = self.weights(spent)
        self.peak = torch.where(weights.abs() > self.peak.abs(), weights, self.peak)

    def weights(self, spent: float) -> Tensor:
        """Only what exceeds a correlation's standard error counts."""
        samples, among = self._products[0, 0], self._products[1:, 1:]
        links = nn.functional.softshrink(self._products[1:, 0], math.sqrt(self._noise))
        doubt = (PRIOR + RIDGE * samples) * torch.eye(len(among), dtype=among.dtype)
        slopes = torch.linalg.solve(among + doubt, links)
        fade = min(max((FADES_BY - spent) / (FADES_BY - FADES_FROM), 0), 1)
        return (self._gain * fade * slopes).float()

    def state_dict(self) -> dict[str, Any]:
        return {"products": self._products, "noise": self._noise, "peak": self.peak}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._products, self._noise, self.peak = state["products"], state["noise"], state["peak"]


def _is_rare(primary: Tensor) -> bool:
    if not len(primary):
        return False
    surprise = (primary - primary.median()).abs()
    return bool(0 < (surprise > NEGLIGIBLE * surprise.max()).float().mean() <= RARE)
