"""One candidate: a PPO agent, its learned reward, and the `bilevel.Trainer` of that reward."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

import bilevel
from rl_tasks.algorithm import FinishedEpisode
from rl_tasks.barfi import losses
from rl_tasks.barfi.advantage_regression import AdvantageRegression
from rl_tasks.barfi.dual_averaging import DualAveraging
from rl_tasks.barfi.losses import Hyper, RolloutBatch
from rl_tasks.ppo.actor import Actor
from rl_tasks.ppo.agent import PPO
from rl_tasks.ppo.collector import RunContext
from rl_tasks.ppo.rollouts import Rollout
from rl_tasks.stateful import Stateful, plain
from rl_tasks.task import has_modules

WARMUP_ENVS, WARMUP_STEPS, WARMUP_MINIBATCHES = 2, 256, 2
"""The warm-up's smaller sizes. A dense heuristic needs little data, and with few environments the
episodes finish sooner."""
WARMUP_ENTROPY = 0.1
"""The warm-up's extra entropy bonus. A policy that had become deterministic under its prior could
no longer find r_p or learn from it."""
HALF_LIFE = 0.05
"""The share of the budget in which the prior's weight halves, counting only rollouts where r_p
varies."""


class Candidate(Stateful, bilevel.OuterRule):
    """An agent that learns from one initial choice of the heuristics' weights.

    With `has_prior`, those weights are a guess. The candidate then begins with a warm-up, in which
    it has no outer level. Once it is selected, its initial weights decay whenever the primary
    reward varies, so only the weights that the data supports remain.
    """

    STORED: ClassVar = {
        "scouting": "warming_up",
        "faith": "_prior_weight",
        "agent": "agent",
        "fleet": "collector",
        "trainer": "_trainer",
        "evidence": "averaging",
    }

    def __init__(
        self,
        context: RunContext,
        solver: Any,
        reward: nn.Module,
        has_prior: bool,
        regression: AdvantageRegression,
    ) -> None:
        settings, heuristics = context.settings, len(context.task.heuristics)
        self.context, self.warming_up, self._regression = context, has_prior, regression
        self.agent = PPO(context, heuristics)
        self.collector = context.new_collector(WARMUP_ENVS if has_prior else None)
        self.hyper = Hyper(reward, heuristics)
        self.averaging = DualAveraging(self.hyper, settings.evidence_gain)
        self.rollout: Rollout | None = None
        """The latest rollout, which the agent has not yet learned from."""
        self.batch: RolloutBatch
        self._has_prior, self._prior_weight, self._began_at = has_prior, 1.0, 0.0
        problem = replace(self.problem(solver.takes_inner_steps), guards=has_modules(context.task))
        self._trainer = bilevel.Trainer(problem, solver, optimizer=self, seed=0)

    def advance(self) -> list[FinishedEpisode]:
        """Learn from the latest rollout and collect the next. The pair gives a hypergradient."""
        self._began_at = self.context.budget.spent
        if self.rollout is None:
            self._play()
        elif self.warming_up:
            self._improve(self.agent.actor, self.hyper)
            self._play()
        else:
            self._trainer.step()
            self.hyper = self._trainer.hyper
        self.rollout, self.batch = self._next
        return self.rollout.finished

    @property
    def diverged(self) -> bool:
        history = self._trainer.history
        return bool(history) and history[-1].report.status == "diverged"

    def promote(self) -> None:
        """End the warm-up, and switch to the full number of environments."""
        if self.warming_up:
            self.collector.abandon()
            self.warming_up, self.collector = False, self.context.new_collector()

    def problem(self, takes_inner_steps: bool) -> bilevel.Problem:
        """Build the problem. PPO is its inner optimiser, unless the solver takes the steps."""
        current = None if takes_inner_steps else self.agent.actor
        solving: dict[str, Any] = {"inner_optimizer": self._improve, "inner_steps": 1}
        if takes_inner_steps:
            solving = {
                # A larger ε keeps Adam's first steps smooth in the reward.
                "inner_optimizer": {"name": "adam", "eps": 1e-4},
                "inner_steps": 2 * self.context.settings.epochs,
                "inner_start": lambda hyper: self.agent.actor,
                "inner_lr": lambda hyper, step: self.agent.step_size,
            }
        return bilevel.Problem(
            inner=losses.inner,
            outer=losses.outer,
            params=self.agent.actor,
            hyper=self.hyper,
            inner_data=_LatestBatch(self),
            outer_data=self._adopt_and_play if takes_inner_steps else lambda actor: self._play(),
            curvature_loss=partial(losses.kl_from_current_policy, current=current),
            sharded=False,
            **solving,
        )

    def update(self, hyper: Any, grad: Any, memory: dict[str, Tensor]) -> dict[str, Tensor]:
        """Set hyper from all its hypergradients so far, in place of a step from its current value.

        `memory` is unused, because a candidate's stored state holds the averages itself.
        """
        spent = self.context.budget.spent
        if not self._next[1].has_no_primary_signal:
            self.averaging.add(grad)
            if self._has_prior:
                self._prior_weight *= 0.5 ** ((spent - self._began_at) / HALF_LIFE)
        following = {name: self.averaging.target(name, self._prior_weight) for name in grad}
        if "reward.level" in following:
            proposed = self._regression.weights(spent)
            following["reward.level"] = following["reward.level"] + self.averaging.shrink(proposed)
        # This equals `following`, but rounds as earlier releases did, so stored runs repeat.
        return {name: hyper[name] - (hyper[name] - value) for name, value in following.items()}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"rollout": plain(self.rollout)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if not state["scouting"]:
            self.promote()
        super().load_state_dict(state)
        self.hyper = self._trainer.hyper
        if state["rollout"] is not None:
            self.set_rollout(Rollout.from_state_dict(state["rollout"]))

    def set_rollout(self, rollout: Rollout) -> None:
        """Make `rollout` the next to learn from. The agent's statistics must already include it."""
        self.rollout, self.batch = rollout, self._batch_of(rollout, observe=False)

    @torch.no_grad()
    def _improve(self, actor: Actor, hyper: Hyper) -> Actor:
        """Run PPO's update on the advantages of the learned reward. This is the inner optimiser."""
        settings, steps = self.context.settings, self.batch.steps
        warm = {"minibatches": WARMUP_MINIBATCHES, "entropy": settings.entropy + WARMUP_ENTROPY}
        self.agent.settings = settings.model_copy(update=warm) if self.warming_up else settings
        advantages = self.batch.advantages(hyper)
        if not advantages.isfinite().all():
            raise bilevel.NonFiniteError("The learned reward is not finite. Check Task.reward.")
        with torch.enable_grad():
            self.agent.improve(steps, advantages)
            self.agent.fit_critic(steps)
        return self.agent.actor

    def _adopt_and_play(self, actor: Actor) -> RolloutBatch:
        """Copy a policy that the solver trained into the agent, and collect a rollout with it."""
        self.agent.actor.load_state_dict(actor.state_dict())
        self.agent.fit_critic(self.batch.steps)
        return self._play()

    def _play(self) -> RolloutBatch:
        steps = None
        if self.warming_up:  # a user's vector environment keeps its own size
            steps = min(self.agent.rollout_steps, max(WARMUP_STEPS, 64 * self.collector.envs.size))
        rollout = self.agent.play(self.collector, steps)
        self._next = rollout, self._batch_of(rollout, observe=True)
        self._regression.add(self._next[1], self.context.budget.spent)
        return self._next[1]

    def _batch_of(self, rollout: Rollout, observe: bool) -> RolloutBatch:
        steps = self.agent.assess(rollout, observe=observe)
        units = torch.tensor(self.agent.critic.units, dtype=torch.float32)
        features = self.agent.critic.features(steps.inputs)
        terminated = torch.from_numpy(rollout.terminated)
        return RolloutBatch(steps, units, features, terminated, self.context.settings)


class _LatestBatch(Sequence[RolloutBatch]):
    """A candidate's latest batch as a sequence of length 1, which every solver accepts as data."""

    def __init__(self, candidate: Candidate) -> None:
        self._candidate = candidate

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: Any) -> Any:
        return [self._candidate.batch][index]
