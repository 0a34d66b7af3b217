"""The learned reward that a run of BARFI on PPO returns to the user."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import nn

from bilevel import ConfigError
from rl_tasks.barfi.candidate import Candidate
from rl_tasks.barfi.rewards import OwnReward, Signals


class AlignedReward:
    """Maps an observation and that step's rewards to r_φ, on the scale of r_p."""

    VERSION = 1

    def __init__(self, candidate: Candidate) -> None:
        settings = candidate.context.settings
        self._reward, self._normaliser = deepcopy(
            (candidate.hyper.reward, candidate.agent.normaliser)
        )
        self._units = torch.tensor(candidate.agent.units, dtype=torch.float32)
        self._aux_scale, self.discount = settings.aux_scale, settings.discount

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
