"""The policy that a run of PPO gives back."""

from typing import Any

import numpy as np
from torch import nn

from bilevel import ConfigError
from rl_tasks.features import Array
from rl_tasks.models.actor import Actor
from rl_tasks.models.observations import Normaliser
from rl_tasks.models.passes import passes_for


class NeuralPolicy:
    """Maps an observation to an action: the most likely one, or with `rng` a sampled one."""

    VERSION = 1

    def __init__(self, actor: Actor, normaliser: Normaliser, statistics: dict[str, Any]) -> None:
        self._actor, self._normaliser, self.statistics = actor, normaliser, statistics
        self._passes = passes_for(actor, actor.network, actor.outputs)
        self.log_std = actor.log_std.detach().numpy()

    @property
    def network(self) -> nn.Module:
        """The trained copy of `Task.policy`, or else the built-in one, for normalised inputs."""
        return self._actor.network

    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any:
        actions = self._actor.actions
        outputs = self.outputs(self._actor.observations.rows([observation]))
        if action_mask is not None:
            outputs = outputs + actions.offsets(action_mask)[:, None]
        return actions.for_env(actions.sample(outputs, self.log_std, rng).T)[0]

    def outputs(self, rows: Array) -> Array:
        return self._passes(rows if self._actor.is_own else self._normaliser(rows))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.VERSION, self._actor, self._normaliser, self.statistics

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[0] != self.VERSION:
            raise ConfigError(f"This policy has format version {state[0]}. Upgrade bilevel.")
        NeuralPolicy.__init__(self, *state[1:])
