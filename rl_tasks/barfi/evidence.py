"""From noisy hypergradients to weights that move only as far as the evidence goes."""

import math
from typing import Any

import torch
from torch import Tensor

from rl_tasks.barfi.losses import Hyper
from rl_tasks.barfi.rewards import Blend

MEMORY = 0.97
"""What is kept of the evidence at each outer step. What helps changes as the policy learns."""
PROBE_MEMORY = 0.99
"""A verdict is on the whole run."""
DOUBT = 2.0
"""The t-statistic up to which a lone weight stays where it started."""
VETO = 1.5
"""The t-statistic against a foreseen weight that cancels it. From 1 less, it shrinks."""


class Evidence:
    """Dual averaging with a dead zone (Xiao, 2010), on the t-statistic of the hypergradients.

    An entry of hyper is set by all the evidence on it, and is not the sum of its steps. So noise
    cannot make it drift, and it returns to its start when the evidence fades.
    """

    def __init__(self, hyper: Hyper, gain: float) -> None:
        learned = {k: v.detach() for k, v in hyper.named_parameters() if v.requires_grad}
        self._gain, self._is_blend = gain, isinstance(hyper.reward, Blend)
        self._origins = {name: value.clone() for name, value in learned.items()}
        self._totals = {name: torch.zeros_like(value).double() for name, value in learned.items()}
        self._squares = dict(self._totals)
        self.most = self.least = torch.zeros_like(hyper.probe).double()
        """For each heuristic, the highest and the lowest t-statistic of its probe so far."""

    @property
    def has_heard(self) -> bool:
        """Whether any hypergradient has counted."""
        return any(squares.any() for squares in self._squares.values())

    def add(self, hypergradient: dict[str, Tensor]) -> None:
        for name, gradient in hypergradient.items():
            memory = PROBE_MEMORY if name == "probe" else MEMORY
            self._totals[name] = memory * self._totals[name] - gradient.double()
            self._squares[name] = memory**2 * self._squares[name] + gradient.double().square()
        if "probe" in hypergradient:
            score = self._score("probe")
            self.most, self.least = self.most.maximum(score), self.least.minimum(score)

    def target(self, name: str, faith: float) -> Tensor:
        """Where a part of hyper belongs, if the share `faith` of its starting value is kept."""
        origin, score = self._origins[name], self._score(name)
        if name == "probe":
            return origin
        # Of many entries some look good by chance. A user's may also all pull one way at once.
        count = score.numel() // score.shape[-1] if self._is_blend else max(score.numel(), 1)
        gain = self._gain if self._is_blend else self._gain / math.sqrt(count)
        excess = (score.abs() - math.sqrt(DOUBT**2 + 2 * math.log(count))).clamp(min=0)
        return faith * origin + (gain * score.sign() * excess.square()).to(origin.dtype)

    def allowed(self, foreseen: Tensor) -> Tensor:
        """Foresight sees what goes with r_p. A probe sees what the policy gains by pursuing it."""
        if not self._gain or "probe" not in self._totals:
            return foreseen
        return foreseen * (VETO + self._score("probe") * foreseen.sign()).clamp(0, 1).to(foreseen)

    def state_dict(self) -> dict[str, Any]:
        sums = {"totals": dict(self._totals), "squares": dict(self._squares)}
        return sums | {"most": self.most, "least": self.least}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._totals, self._squares = dict(state["totals"]), dict(state["squares"])
        self.most, self.least = state["most"], state["least"]

    def _score(self, name: str) -> Tensor:
        """Positive where a larger entry would raise the primary return. Noise gives about ±1."""
        return self._totals[name] / self._squares[name].sqrt().clamp(min=1e-150)
