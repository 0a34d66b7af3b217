"""PPO's policy: the module that is trained, and the copy that a run returns to the user."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bilevel import ConfigError
from rl_tasks.algorithm import Policy
from rl_tasks.devices import Device, run_on
from rl_tasks.models.actions import Actions, Distribution
from rl_tasks.models.heads import FORBIDDEN, Gaussian
from rl_tasks.models.networks import new_network
from rl_tasks.models.observations import Normaliser, Observations
from rl_tasks.models.passes import passes_for
from rl_tasks.ppo.rollouts import StepTensors
from rl_tasks.spaces import Array
from rl_tasks.stateful import plain
from rl_tasks.task import check_outputs
from rl_tasks.wrapper_statistics import Statistics


class Actor(nn.Module):
    """The policy. A built-in network reads normalised inputs, and a user's reads observations."""

    device: Device = None

    def __init__(
        self, observations: Observations, actions: Actions, hidden: int, own: nn.Module | None
    ) -> None:
        super().__init__()
        self.observations, self.actions, self.is_own = observations, actions, own is not None
        # Evaluation mode gives an action the same probability when it is taken and in the update.
        self.network = (
            new_network(observations, hidden, actions.outputs, gain=0.01)
            if own is None
            else deepcopy(own).to("cpu", torch.float32).eval()
        )
        continuous = any(isinstance(head, Gaussian) for head, _, _ in actions.heads)
        start = torch.zeros(actions.outputs, 1, dtype=torch.float32)
        self.log_std = nn.Parameter(start, requires_grad=continuous)
        if self.is_own:
            self._check_network()

    def forward(self, steps: StepTensors) -> Distribution:
        outputs = self.outputs(steps.observations if self.is_own else steps.inputs)
        if steps.offsets is not None:
            outputs = outputs + steps.offsets
        return Distribution(self.actions, outputs.T.contiguous(), self.log_std)

    def outputs(self, rows: Tensor) -> Tensor:
        """Return logits and means before any mask, with a row for each step."""
        if not self.is_own:
            return run_on(self.device, self.network, rows)
        outputs = run_on(self.device, self.network, self.observations.for_module(rows))
        outputs = outputs.clamp(FORBIDDEN, -FORBIDDEN)
        if self.actions.bounded.any():
            outputs = torch.where(torch.from_numpy(self.actions.bounded), outputs.tanh(), outputs)
        return outputs

    @torch.no_grad()
    def _check_network(self) -> None:
        space = deepcopy(self.observations.space)  # sampling advances the space's generator
        space.seed(0)
        given = self.observations.for_module(self.observations.rows([space.sample()] * 2))
        check_outputs(self.network, given, self.actions.outputs)


class NeuralPolicy(Policy):
    """The policy that a run of PPO returns. Its built-in network reads normalised inputs."""

    VERSION = 1

    def __init__(self, actor: Actor, normaliser: Normaliser, statistics: Statistics) -> None:
        self._actor, self._normaliser, self._statistics = actor, normaliser, statistics
        actor.device = None
        self._passes = passes_for(actor, actor.network, actor.outputs, None)
        self.network, self.log_std = actor.network, actor.log_std.detach().numpy()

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

    def constants(self) -> dict[str, Tensor]:
        """Return what acting needs besides the network, whose inputs are (obs − centre) · gain."""
        arrays = {"centre": self._normaliser.centre, "gain": self._normaliser.gain}
        return plain(arrays | {"log_std": self.log_std[:, 0]})

    def __getstate__(self) -> tuple[Any, ...]:
        return self.VERSION, self._actor, self._normaliser, self._statistics

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[0] != self.VERSION:
            raise ConfigError(f"This policy has format version {state[0]}. Upgrade bilevel.")
        NeuralPolicy.__init__(self, *state[1:])
