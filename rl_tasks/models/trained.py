"""The trained policy that a run of PPO returns to the user."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bilevel import ConfigError
from rl_tasks.models.actor import Actor
from rl_tasks.models.observations import Normaliser
from rl_tasks.models.passes import passes_for
from rl_tasks.spaces import Array
from rl_tasks.task import AnyEnv
from rl_tasks.wrapper_statistics import Statistics, write


class NeuralPolicy:
    """Maps an observation to an action: the most likely one, or with `rng` a sampled one."""

    VERSION = 1

    def __init__(self, actor: Actor, normaliser: Normaliser, statistics: Statistics) -> None:
        self._actor, self._normaliser, self._statistics = actor, normaliser, statistics
        actor.device = None
        self._passes = passes_for(actor, actor.network, actor.outputs, None)
        self.log_std = actor.log_std.detach().numpy()

    @property
    def network(self) -> nn.Module:
        """The trained copy of `Task.policy`, or else the built-in network of normalised inputs."""
        return self._actor.network

    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any:
        actions = self._actor.actions
        outputs = self.outputs(self._actor.observations.rows([observation]))
        if action_mask is not None:
            outputs = outputs + actions.offsets(action_mask)[:, None]
        return actions.for_env(actions.sample(outputs, self.log_std, rng).T)[0]

    def prepare(self, env: AnyEnv) -> AnyEnv:
        """Freeze the environment's normalising wrappers at the final statistics of training."""
        write(env, self._statistics, frozen=True)
        return env

    def outputs(self, rows: Array) -> Array:
        return self._passes(rows if self._actor.is_own else self._normaliser(rows))

    def constants(self) -> dict[str, Tensor]:
        """Return what acting needs besides the network, whose inputs are (obs − centre) · gain."""
        arrays = {"centre": self._normaliser.centre, "gain": self._normaliser.gain}
        return {
            name: torch.tensor(a) for name, a in (arrays | {"log_std": self.log_std[:, 0]}).items()
        }

    def __getstate__(self) -> tuple[Any, ...]:
        return self.VERSION, self._actor, self._normaliser, self._statistics

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[0] != self.VERSION:
            raise ConfigError(f"This policy has format version {state[0]}. Upgrade bilevel.")
        NeuralPolicy.__init__(self, *state[1:])
