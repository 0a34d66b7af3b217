"""The paper's inner and outer objectives, negated to be losses, and the scaling of gradients."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import bilevel
from rl_tasks.paper.episodes import Batch
from rl_tasks.paper.policies import ReplayPolicy
from rl_tasks.paper.rewards import Alignment, Blend
from rl_tasks.returns import discounted_returns
from rl_tasks.settings import TrainingSettings


@dataclass(frozen=True)
class Objectives:
    settings: TrainingSettings

    def inner(self, policy: ReplayPolicy, alignment: Alignment, batch: Batch) -> Tensor:
        """The REINFORCE surrogate on replayed episodes, under the learned reward and discount."""
        log_prob, entropy = policy(batch)
        entropy = entropy / batch.fill if self.settings.mean_entropy else entropy
        advantages = self._advantages(alignment(batch), alignment, batch)
        gain = self._likelihood(log_prob, advantages, batch) @ advantages
        loss = -batch.weight * (gain + self.settings.entropy * entropy)
        if self.settings.l2:
            squares = [p.square().sum() for p in policy.parameters() if p.requires_grad]
            loss = loss + self.settings.l2 / 2 * torch.stack(squares).sum()
        return loss

    def inner_update(
        self, policy: ReplayPolicy, alignment: Alignment, batch: Batch
    ) -> dict[str, Tensor]:
        """The policy gradient with −λ·log π inside the return, which is no loss's gradient."""
        log_prob, _ = policy(batch)
        rewards = alignment(batch) - self.settings.entropy * log_prob
        advantages = self._advantages(rewards, alignment, batch)
        trained = {name: p for name, p in policy.named_parameters() if p.requires_grad}
        scores = torch.autograd.grad(
            self._likelihood(log_prob, advantages, batch),
            list(trained.values()),
            -batch.weight * advantages,
            create_graph=True,
            materialize_grads=True,
        )
        pairs = zip(trained.items(), scores, strict=True)
        return {name: score + self.settings.l2 * value for (name, value), score in pairs}

    def outer(self, policy: ReplayPolicy, alignment: Alignment, batch: Batch) -> Tensor:
        """The REINFORCE surrogate of the primary reward on fresh episodes, plus the penalties."""
        settings = self.settings
        returns = discounted_returns(batch.primary, settings.discount, batch.continues)
        advantages = returns if batch.baseline is None else returns - batch.baseline
        loss = -batch.weight * (policy(batch)[0] @ advantages)
        if settings.discount_penalty:
            loss = loss + settings.discount_penalty * alignment.discount
        if settings.reward_penalty:
            flat = torch.cat([value.flatten() for value in alignment.reward.parameters()])
            loss = loss + settings.reward_penalty * flat.norm()
        return loss

    def _likelihood(self, log_prob: Tensor, advantages: Tensor, batch: Batch) -> Tensor:
        """Return log π, or a bounded substitute with the gradient min(π / π_behaviour, 1) · ∇log π.

        Under a negative advantage, log π itself would pay without limit for driving π to zero.
        """
        if reach := self.settings.max_log_ratio:
            highest, lowest = batch.log_prob + reach, batch.log_prob - reach
            log_prob = torch.where(
                advantages > 0, log_prob.clamp(max=highest), log_prob.clamp(min=lowest)
            )
        if not self.settings.clip_ratio:
            return log_prob
        log_ratio = log_prob - batch.log_prob
        return log_ratio.clamp(max=0).exp() + log_ratio.relu()

    @staticmethod
    def _advantages(rewards: Tensor, alignment: Alignment, batch: Batch) -> Tensor:
        returns = discounted_returns(rewards, alignment.discount, batch.continues)
        if batch.baseline is None:
            return returns
        # The baseline is a constant to autograd. Centring tells the hypergradient that the baseline
        # would absorb a shift of all the returns.
        advantages = returns - batch.baseline
        return advantages - advantages.mean()


@torch.no_grad()
def with_decayed_advantages(batch: Batch, alignment: Alignment, decay: float) -> Batch:
    """Return the batch with a baseline that turns returns into generalised advantages.

    As the decay λ (Schulman et al., 2016) is in the data, the hypergradient still sees full
    returns. Decayed ones would hide a reward's distant effects, such as paying the policy to delay
    the episode's end.
    """
    values, continues, discount = batch.baseline, batch.continues, alignment.discount.item()
    if values is None or decay == 1:
        return batch
    rewards = alignment(batch)
    errors = rewards + discount * values.roll(-1) * continues - values
    advantages = discounted_returns(errors, discount * decay, continues)
    return replace(batch, baseline=discounted_returns(rewards, discount, continues) - advantages)


@dataclass
class Scales:
    """The scales of rewards and hypergradients, which let one learning rate suit any task."""

    primary_unit: float = 1.0
    mean_square: float = 0.0
    """The mean squared norm of the hypergradients so far."""

    def measure(self, batch: Batch, discount: float, alignment: Alignment) -> None:
        """Take each reward's largest discounted return as its unit, with 1 in place of 0."""
        signals = (torch.ones_like(batch.primary), batch.primary, *batch.aux.T)
        largest = [discounted_returns(s, discount, batch.continues).abs().max() for s in signals]
        units = torch.tensor([float(value) or 1.0 for value in largest], dtype=torch.float32)
        self.primary_unit = units[1].item()
        if isinstance(alignment.reward, Blend):
            alignment.reward.units = units

    def unit_hypergradient(self, step: bilevel.Hypergradient, count: int) -> dict[str, Tensor]:
        """Divide the implicit part of a hypergradient by its root-mean-square norm so far.

        That part differs between solvers by orders of magnitude, and the penalties' gradients do
        not.
        """
        implicit = {name: grad - step.direct_grad[name] for name, grad in step.grad.items()}
        square = sum(part.double().square().sum().item() for part in implicit.values())
        self.mean_square += (square - self.mean_square) / count
        length = math.sqrt(self.mean_square) or 1.0
        return {name: part / length + step.direct_grad[name] for name, part in implicit.items()}


def to_unit_norm(step: bilevel.Hypergradient) -> dict[str, Tensor]:
    """Normalise a hypergradient. A huge one, from a diverging Neumann series, freezes Adam."""
    norm = math.sqrt(sum(part.double().square().sum().item() for part in step.grad.values()))
    return {name: part / (norm or 1.0) for name, part in step.grad.items()}


def with_unit_gradient(
    batch: Batch,
    objectives: Objectives,
    policy: ReplayPolicy,
    alignment: Alignment,
    probe: ReplayPolicy,
) -> Batch:
    """Return the batch, weighted so that its policy gradient has unit norm.

    The policy that a data function receives holds no gradients, so it is copied into `probe`.
    """
    probe.load_state_dict(policy.state_dict())
    trained = [value for value in probe.parameters() if value.requires_grad]
    with torch.enable_grad():
        loss = objectives.inner(probe, alignment, batch)
        gradients = torch.autograd.grad(loss, trained, allow_unused=True)
    norm = torch.nn.utils.get_total_norm([g for g in gradients if g is not None])
    return replace(batch, weight=batch.weight / (norm.item() or 1.0))
