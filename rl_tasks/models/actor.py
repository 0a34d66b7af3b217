"""PPO's policy as a module: a network, and the distribution that its outputs describe."""

from copy import deepcopy
from typing import Protocol

import torch
from torch import Tensor, nn

from bilevel import ProblemError
from rl_tasks.models.actions import Actions, Distribution
from rl_tasks.models.devices import Device, run_on
from rl_tasks.models.heads import FORBIDDEN, Gaussian
from rl_tasks.models.networks import new_network
from rl_tasks.models.observations import Observations


class Seen(Protocol):
    """What a policy sees of several steps, with a row for each."""

    @property
    def observations(self) -> Tensor: ...
    @property
    def inputs(self) -> Tensor: ...
    @property
    def offsets(self) -> Tensor | None: ...


class Actor(nn.Module):
    """The built-in network reads normalised inputs. A user's network reads observations."""

    device: Device = None

    def __init__(
        self, observations: Observations, actions: Actions, hidden: int, own: nn.Module | None
    ) -> None:
        super().__init__()
        self.observations, self.actions, self.is_own = observations, actions, own is not None
        # In evaluation mode an action has one probability, whether it is taken or learned from.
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

    def forward(self, steps: Seen) -> Distribution:
        outputs = self.outputs(steps.observations if self.is_own else steps.inputs)
        if steps.offsets is not None:
            outputs = outputs + steps.offsets
        return Distribution(self.actions, outputs.T.contiguous(), self.log_std)

    def outputs(self, rows: Tensor) -> Tensor:
        """Logits and means, with a row for each step and before any mask."""
        if not self.is_own:
            return run_on(self.device, self.network, rows)
        outputs = run_on(self.device, self.network, self.observations.for_module(rows))
        outputs = outputs.clamp(FORBIDDEN, -FORBIDDEN)
        if self.actions.bounded.any():
            outputs = torch.where(torch.from_numpy(self.actions.bounded), outputs.tanh(), outputs)
        return outputs

    @torch.no_grad()
    def _check_network(self) -> None:
        space = deepcopy(self.observations.space)  # sampling moves its generator
        space.seed(0)
        given = self.observations.for_module(self.observations.rows([space.sample()] * 2))
        check_outputs(self.network, given, self.actions.outputs)


def check_outputs(network: nn.Module, observations: object, outputs: int) -> None:
    """Refuse a user's policy that does not give a row of outputs for each of two observations."""
    kind = "nested as their space is"
    if isinstance(observations, Tensor):
        kind = f"of shape {tuple(observations.shape)} and type {observations.dtype}"
    wanted = f"policy must map observations {kind} to a tensor of shape {(2, outputs)}"
    try:
        given = network(observations)
    except (RuntimeError, TypeError, LookupError, AttributeError) as error:
        raise ProblemError(f"{wanted}, but it raised: {error}") from error
    found = tuple(given.shape) if torch.is_tensor(given) else type(given).__name__
    if found != (2, outputs):
        raise ProblemError(f"{wanted}, not {found}.")
