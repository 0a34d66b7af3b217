"""Turns noisy hypergradients into reward weights that move only when they are significant."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from rl_tasks.barfi.losses import Hyper
from rl_tasks.barfi.rewards import Blend
from rl_tasks.stateful import Stateful

MEMORY = 0.97
"""The decay of the hypergradients' sums at each outer step. What helps changes as the policy
learns."""
PROBE_MEMORY = 0.99
"""The slower decay for the probes, because the report judges the whole run."""
DEAD_ZONE = 2.0
"""The |t| up to which a single weight stays at its initial value."""
T_CUTOFF = 1.5
"""A regression weight shrinks to 0 as the t-statistic against it rises from 0.5 to this value."""


class DualAveraging(Stateful):
    """Dual averaging with a dead zone (Xiao, 2010), on the t-statistic of the hypergradients.

    Each entry of hyper is a function of its recent hypergradients, and not a sum of steps. So noise
    cannot make it drift, and it returns to its initial value when the signal goes away.
    """

    STORED: ClassVar = {
        "totals": "_totals",
        "squares": "_squares",
        "most": "highest_t",
        "least": "lowest_t",
    }

    def __init__(self, hyper: Hyper, gain: float) -> None:
        learned = {k: v.detach() for k, v in hyper.named_parameters() if v.requires_grad}
        self._gain, self._is_blend = gain, isinstance(hyper.reward, Blend)
        self._origins = {name: value.clone() for name, value in learned.items()}
        self._totals = {name: torch.zeros_like(value).double() for name, value in learned.items()}
        self._squares = dict(self._totals)
        self.highest_t = self.lowest_t = torch.zeros_like(hyper.probe).double()
        """For each heuristic, the highest and the lowest t-statistic of its probe so far."""

    @property
    def has_data(self) -> bool:
        """Whether any non-zero hypergradient has been added."""
        return any(squares.any() for squares in self._squares.values())

    def add(self, hypergradient: dict[str, Tensor]) -> None:
        for name, gradient in hypergradient.items():
            memory = PROBE_MEMORY if name == "probe" else MEMORY
            self._totals[name] = memory * self._totals[name] - gradient.double()
            self._squares[name] = memory**2 * self._squares[name] + gradient.double().square()
        if "probe" in hypergradient:
            t = self._t_statistic("probe")
            self.highest_t, self.lowest_t = self.highest_t.maximum(t), self.lowest_t.minimum(t)

    def target(self, name: str, prior_weight: float) -> Tensor:
        """Return the next value of a tensor of hyper, keeping `prior_weight` of its initial one."""
        origin, t = self._origins[name], self._t_statistic(name)
        if name == "probe":
            return origin
        # Among many entries some are significant by chance, so the dead zone grows with their
        # number. The entries of a user's module may also move together, so its gain shrinks.
        count = t.numel() // t.shape[-1] if self._is_blend else max(t.numel(), 1)
        gain = self._gain if self._is_blend else self._gain / math.sqrt(count)
        excess = (t.abs() - math.sqrt(DEAD_ZONE**2 + 2 * math.log(count))).clamp(min=0)
        return prior_weight * origin + (gain * t.sign() * excess.square()).to(origin.dtype)

    def shrink(self, proposed: Tensor) -> Tensor:
        """Shrink regression weights that the probes' hypergradients contradict.

        The regression only finds correlation with r_p. A probe measures the effect on the policy.
        """
        if not self._gain or "probe" not in self._totals:
            return proposed
        agreement = self._t_statistic("probe") * proposed.sign()
        return proposed * (T_CUTOFF + agreement).clamp(0, 1).to(proposed)

    def _t_statistic(self, name: str) -> Tensor:
        """Return t, which is positive where a larger entry would raise the primary return."""
        return self._totals[name] / self._squares[name].sqrt().clamp(min=1e-150)
