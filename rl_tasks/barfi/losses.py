"""BARFI's inner loss, outer loss and curvature loss on PPO, and the batch that they read."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from rl_tasks.barfi.rewards import Signals
from rl_tasks.ppo.actor import Actor
from rl_tasks.ppo.agent import standardised
from rl_tasks.ppo.rollouts import StepTensors
from rl_tasks.returns import discounted_returns
from rl_tasks.settings import TrainingSettings

FISHER_STEPS = 256
"""The approximate number of a rollout's steps from which the Fisher matrix is estimated."""
RIDGE = 0.01
"""The ridge penalty that keeps the linear baseline from fitting the noise of one rollout."""


class Hyper(nn.Module):
    """The outer variables: the learned reward, and for each heuristic a probe that stays at 0.

    A probe is a coefficient on its heuristic's advantages, added to the final ones. Its
    hypergradient therefore says whether the heuristic's policy gradient agrees with that of r_p,
    whatever the learned reward is.
    """

    def __init__(self, reward: nn.Module, heuristics: int) -> None:
        super().__init__()
        self.reward = reward
        self.probe = nn.Parameter(torch.zeros(heuristics, dtype=torch.float32), heuristics > 0)


@dataclass(frozen=True)
class RolloutBatch:
    """A rollout, with all that is needed to compute the advantages of any learned reward."""

    steps: StepTensors
    units: Tensor
    """The scale that each reward was divided by."""
    features: Tensor
    """The features of each step's state, for the linear baseline."""
    terminated: Tensor
    settings: TrainingSettings

    @property
    def signals(self) -> Signals:
        steps = self.steps
        return Signals(steps.observations, steps.inputs, steps.rewards, self.units)

    @property
    def has_no_primary_signal(self) -> bool:
        """Whether r_p is constant, and 0 if an episode terminated, so gives no hypergradient."""
        primary = self.steps.rewards[:, 0]
        return bool((primary == primary[0]).all() and not (primary[0] and self.terminated.any()))

    def advantages(self, hyper: Hyper) -> Tensor:
        """Return the advantages of the learned reward, differentiable in `hyper`.

        They are standardised as in PPO, so the hypergradient also favours a reward with less noise.
        The critics value r_p and each heuristic, and therefore any fixed blend, with no lag when
        the weights move. Only the state-dependent rest of r_φ needs the linear baseline.
        """
        steps = self.steps
        rewards, weights = hyper.reward(self.signals)
        rest = self.accumulated(rewards - steps.rewards @ weights)
        change, fit = self._linear_baseline
        total = standardised(steps.advantages @ weights + rest - change @ (fit @ rest))
        for advantages, probe in zip(steps.advantages.T[1:], hyper.probe, strict=True):
            total = total + probe * standardised(advantages)
        return total

    @cached_property
    def _linear_baseline(self) -> tuple[Tensor, Tensor]:
        """Write LSTD(λ) (Boyan, 2002) as two matrices, so that it is differentiable in rewards."""
        now = nn.functional.pad(self.features, (0, 1), value=1.0)
        then = torch.where(self.steps.continues[:, None], now.roll(-1, 0), now)
        differences = now - self.settings.discount * then * ~self.terminated[:, None]
        change = self.accumulated(differences.T).T
        ridge = RIDGE * len(now) * torch.eye(now.shape[1], dtype=now.dtype)
        return change, torch.linalg.inv(now.T @ change + ridge) @ now.T

    def accumulated(self, rows: Tensor) -> Tensor:
        """Sum each row over the later steps of the episode, with GAE's discount γλ."""
        rate = self.settings.discount * self.settings.advantage_decay
        continues = self.steps.continues.expand_as(rows).flatten()
        return discounted_returns(rows.flatten(), rate, continues).view(rows.shape)


def inner(actor: Actor, hyper: Hyper, batch: RolloutBatch) -> Tensor:
    """The trust-region loss that PPO's clipping approximates: KL(π ‖ π_old) minus the gain."""
    steps = batch.steps
    log_ratio = actor(steps).log_prob(steps.actions) - steps.log_prob
    gain = batch.settings.clip_range * batch.advantages(hyper)
    return (log_ratio.clamp(max=20).exp() * (log_ratio - 1 - gain)).mean()


def kl_from_current_policy(
    actor: Actor, hyper: Hyper, batch: RolloutBatch, current: Actor | None = None
) -> Tensor:
    """The curvature loss, whose Hessian is the Fisher matrix.

    For a tabular policy this is also the Hessian of `inner` at its minimum. A solver that moves the
    parameters, in place of differentiating twice, needs `current` as a fixed reference policy.
    """
    steps = batch.steps[:: max(len(batch.steps) // FISHER_STEPS, 1)]
    distribution = actor(steps)
    with torch.no_grad():
        anchor = distribution if current is None else current(steps)
    return anchor.detach().kl(distribution).mean()


def outer(actor: Actor, hyper: Hyper, batch: RolloutBatch) -> Tensor:
    """The policy-gradient loss of the primary return, on a rollout of the current policy."""
    steps = batch.steps
    return -(actor(steps).log_prob(steps.actions) * standardised(steps.advantages[:, 0])).mean()
