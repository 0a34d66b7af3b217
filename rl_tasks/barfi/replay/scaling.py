"""The units of rewards and gradients, which let one step size suit any task."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import bilevel
from rl_tasks.barfi.replay.objectives import Objectives
from rl_tasks.barfi.replay.rewards import Alignment, Blend
from rl_tasks.experience.episodes import Batch
from rl_tasks.experience.returns import discounted_returns
from rl_tasks.policies import Policy


@dataclass
class Scales:
    primary_unit: float = 1.0
    mean_square: float = 0.0
    """Of the norms of the hypergradients so far."""

    def measure(self, batch: Batch, discount: float, alignment: Alignment) -> None:
        """Take each reward's largest discounted return as its unit, with 1 in place of 0."""
        signals = (torch.ones_like(batch.primary), batch.primary, *batch.aux.T)
        largest = [discounted_returns(s, discount, batch.continues).abs().max() for s in signals]
        units = torch.tensor([float(value) or 1.0 for value in largest], dtype=torch.float32)
        self.primary_unit = units[1].item()
        if isinstance(alignment.reward, Blend):
            alignment.reward.units = units

    def in_primary_units(self, batch: Batch) -> Batch:
        return replace(batch, weight=batch.weight / self.primary_unit)

    def unit_hypergradient(self, step: bilevel.Hypergradient, count: int) -> dict[str, Tensor]:
        """Solvers differ in length by orders of magnitude; the penalties' gradients do not."""
        implicit = {name: grad - step.direct_grad[name] for name, grad in step.grad.items()}
        square = sum(part.double().square().sum().item() for part in implicit.values())
        self.mean_square += (square - self.mean_square) / count
        length = math.sqrt(self.mean_square) or 1.0
        return {name: part / length + step.direct_grad[name] for name, part in implicit.items()}


def to_unit_norm(step: bilevel.Hypergradient) -> dict[str, Tensor]:
    """A Neumann series that grows can be a million times too long, which would freeze Adam."""
    norm = math.sqrt(sum(part.double().square().sum().item() for part in step.grad.values()))
    return {name: part / (norm or 1.0) for name, part in step.grad.items()}


def with_unit_gradient(
    batch: Batch, objectives: Objectives, policy: Policy, alignment: Alignment, probe: Policy
) -> Batch:
    """The batch, weighted so that its policy gradient has unit norm.

    A data function's policy holds constants, so its values are copied into `probe`.
    """
    probe.load_state_dict(policy.state_dict())
    trained = [value for value in probe.parameters() if value.requires_grad]
    with torch.enable_grad():
        loss = objectives.inner(probe, alignment, batch)
        gradients = torch.autograd.grad(loss, trained, allow_unused=True)
    norm = torch.nn.utils.get_total_norm([g for g in gradients if g is not None])
    return replace(batch, weight=batch.weight / (norm.item() or 1.0))
