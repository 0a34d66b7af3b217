"""PPO's policy as a module: a network, and the distribution that its outputs describe."""

from copy import deepcopy
from typing import Protocol

import torch
from torch import Tensor, nn

from rl_tasks.devices import Device, run_on
from rl_tasks.models.actions import Actions, Distribution
from rl_tasks.models.heads import FORBIDDEN, Gaussian
from rl_tasks.models.networks import new_network
from rl_tasks.models.observations import Observations
from rl_tasks.task import check_outputs


class PolicyInputs(Protocol):
    """The inputs of a policy, with a row for each step."""

    @property
    def observations(self) -> Tensor: ...
    @property
    def inputs(self) -> Tensor: ...
    @property
    def offsets(self) -> Tensor | None: ...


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

    def forward(self, steps: PolicyInputs) -> Distribution:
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
