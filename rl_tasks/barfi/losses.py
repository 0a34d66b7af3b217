"""BARFI's two levels around PPO, and the curvature that links them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from rl_tasks.barfi.rewards import Signals
from rl_tasks.experience.returns import discounted_returns
from rl_tasks.experience.steps import Steps
from rl_tasks.learners.ppo import standardised
from rl_tasks.models.actor import Actor
from rl_tasks.settings import TrainingSettings

FISHER_STEPS = 256
"""About so many of a rollout's steps measure the curvature."""
RIDGE = 0.01
"""Keeps the linear baseline from fitting the noise of one rollout."""


class Hyper(nn.Module):
    """The reward, and for each heuristic a probe that stays at 0.

    A probe adds its heuristic's advantages to the finished ones. Its hypergradient therefore says
    whether the heuristic points where r_p does, whatever weight it has and whatever the reward is.
    """

    def __init__(self, reward: nn.Module, heuristics: int) -> None:
        super().__init__()
        self.reward = reward
        self.probe = nn.Parameter(torch.zeros(heuristics, dtype=torch.float32), heuristics > 0)


@dataclass(frozen=True)
class Lesson:
    """A rollout, ready to give the advantages of any reward."""

    steps: Steps
    units: Tensor
    features: Tensor
    """Of each step's state, for a linear baseline."""
    terminated: Tensor
    settings: TrainingSettings

    @property
    def signals(self) -> Signals:
        steps = self.steps
        return Signals(steps.observations, steps.inputs, steps.rewards, self.units)

    @property
    def is_silent(self) -> bool:
        """Whether r_p made no difference between any two steps, and so gives no hypergradient."""
        primary = self.steps.rewards[:, 0]
        return bool((primary == primary[0]).all() and not (primary[0] and self.terminated.any()))

    def advantages(self, hyper: Hyper) -> Tensor:
        """Standardised as PPO has them, which is how the hypergradient sees a fall in noise.

        The critics value r_p and each heuristic, and so any fixed blend, with no lag when the
        weights move. Only what is left of r_φ beyond its mean weights needs a baseline of its own.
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
        """LSTD(λ) (Boyan, 2002) as two matrices, so that it is differentiable in the rewards."""
        now = nn.functional.pad(self.features, (0, 1), value=1.0)
        then = torch.where(self.steps.continues[:, None], now.roll(-1, 0), now)
        change = self.accumulated(
            (now - self.settings.discount * then * ~self.terminated[:, None]).T
        ).T
        ridge = RIDGE * len(now) * torch.eye(now.shape[1], dtype=now.dtype)
        return change, torch.linalg.inv(now.T @ change + ridge) @ now.T

    def accumulated(self, rows: Tensor) -> Tensor:
        """Each row's sums over later steps, discounted as advantages are."""
        rate = self.settings.discount * self.settings.advantage_decay
        continues = self.steps.continues.expand_as(rows).flatten()
        return discounted_returns(rows.flatten(), rate, continues).view(rows.shape)


def inner(actor: Actor, hyper: Hyper, lesson: Lesson) -> Tensor:
    """The trust-region problem for which PPO's clipping stands: KL(π ‖ π_old) less the gain."""
    steps = lesson.steps
    log_ratio = actor(steps).log_prob(steps.actions) - steps.log_prob
    gain = lesson.settings.clip_range * lesson.advantages(hyper)
    return (log_ratio.clamp(max=20).exp() * (log_ratio - 1 - gain)).mean()


def kl_from_current_policy(
    actor: Actor, hyper: Hyper, lesson: Lesson, current: Actor | None = None
) -> Tensor:
    """Its Hessian is the Fisher matrix. For a table of logits that is `inner`'s, at its minimum.

    A solver that moves params, in place of differentiating twice, needs `current` to stay behind.
    """
    steps = lesson.steps[:: max(len(lesson.steps) // FISHER_STEPS, 1)]
    distribution = actor(steps)
    with torch.no_grad():
        anchor = distribution if current is None else current(steps)
    return anchor.detach().kl(distribution).mean()


def outer(actor: Actor, hyper: Hyper, lesson: Lesson) -> Tensor:
    """On a rollout of the current policy, its gradient is minus that of the primary return."""
    steps = lesson.steps
    return -(actor(steps).log_prob(steps.actions) * standardised(steps.advantages[:, 0])).mean()
