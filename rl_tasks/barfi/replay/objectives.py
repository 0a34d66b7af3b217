"""BARFI's two levels. The paper maximises both; here each is negated, to be a loss."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rl_tasks.barfi.replay.rewards import Alignment
from rl_tasks.experience.episodes import Batch
from rl_tasks.experience.returns import discounted_returns
from rl_tasks.policies import Policy
from rl_tasks.settings import TrainingSettings


@dataclass(frozen=True)
class Objectives:
    settings: TrainingSettings

    def inner(self, policy: Policy, alignment: Alignment, batch: Batch) -> Tensor:
        """The REINFORCE surrogate on replayed episodes, under the learned reward and discount."""
        log_prob, entropy = policy(batch)
        entropy = entropy / batch.fill if self.settings.mean_entropy else entropy
        advantages = self._advantages(alignment(batch), alignment, batch)
        gain = self._likelihood(log_prob, advantages, batch) @ advantages
        loss = -batch.weight * (gain + self.settings.entropy * entropy)
        if self.settings.l2:
            loss = loss + self.settings.l2 / 2 * _squared_norm(policy)
        return loss

    def inner_update(self, policy: Policy, alignment: Alignment, batch: Batch) -> dict[str, Tensor]:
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

    def outer(self, policy: Policy, alignment: Alignment, batch: Batch) -> Tensor:
        """The same surrogate on fresh episodes, under the primary reward, and the penalties."""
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
        """log π, or a bounded stand-in whose gradient is min(π / π_behaviour, 1) · ∇log π.

        Under a negative advantage, log π itself pays without limit for driving π to zero.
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
        # The baseline is data. Centring shows the hypergradient that a shift would be absorbed.
        advantages = returns - batch.baseline
        return advantages - advantages.mean()


@torch.no_grad()
def with_decayed_advantages(batch: Batch, alignment: Alignment, decay: float) -> Batch:
    """The batch with a baseline that leaves generalised advantages (Schulman et al., 2016).

    As the decay is in the data, the hypergradient still sees whole returns. Decayed ones would
    hide a reward's distant effects, such as paying the policy to put off the episode's end.
    """
    values, continues, discount = batch.baseline, batch.continues, alignment.discount.item()
    if values is None or decay == 1:
        return batch
    rewards = alignment(batch)
    errors = rewards + discount * values.roll(-1) * continues - values
    advantages = discounted_returns(errors, discount * decay, continues)
    return replace(batch, baseline=discounted_returns(rewards, discount, continues) - advantages)


def _squared_norm(policy: Policy) -> Tensor:
    return torch.stack([p.square().sum() for p in policy.parameters() if p.requires_grad]).sum()
