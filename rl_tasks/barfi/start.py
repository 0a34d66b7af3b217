"""One start: a PPO agent, the reward that it learns from, and the trainer of that reward."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import bilevel
from rl_tasks.barfi import losses
from rl_tasks.barfi.critics import SplitCritic
from rl_tasks.barfi.evidence import Evidence
from rl_tasks.barfi.foresight import Foresight
from rl_tasks.barfi.losses import Hyper, Lesson
from rl_tasks.experience.arena import Arena
from rl_tasks.experience.steps import Outcome, Rollout
from rl_tasks.learners.ppo import PPO
from rl_tasks.models.actor import Actor

SCOUT_LANES, SCOUT_STEPS, SCOUT_MINIBATCHES = 2, 256, 2
"""A dense heuristic is learned from little data, and few lanes finish their episodes soon."""
SCOUT_ENTROPY = 0.1
"""A scout is there to find r_p. Once committed to its guess, it could no longer learn from r_p."""
HALF_LIFE = 0.05
"""The share of the budget, with r_p to learn from, in which a guessed weight halves."""


class Start:
    """A start that is a `guess` at the weights begins as a scout, with no outer level.

    Once it leads, the guess fades as r_p speaks, and the heuristics keep only what they earn.
    """

    def __init__(
        self, arena: Arena, solver: Any, reward: nn.Module, guess: bool, foresight: Foresight
    ) -> None:
        settings, heuristics = arena.settings, len(arena.task.heuristics)
        self.arena, self.scouting, self._foresight = arena, guess, foresight
        self.agent = PPO(arena, settings, arena.rng)
        if heuristics:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(int(arena.rng.integers(2**63)))
                self.agent.critic = SplitCritic(arena, heuristics)
        self.fleet = arena.new_fleet(SCOUT_LANES if guess else None)
        self.hyper = Hyper(reward, heuristics)
        self.evidence = Evidence(self.hyper, settings.evidence_gain)
        self.rollout: Rollout | None = None
        """The latest, which has yet to be learned from."""
        self.lesson: Lesson
        self._guess, self._faith, self._began_at = guess, 1.0, 0.0
        self._trainer = bilevel.Trainer(
            self.problem(solver.takes_inner_steps),
            solver,
            {"name": "sgd", "lr": 1.0},
            transform_grad=self._towards_the_evidence,
            seed=0,
        )

    def advance(self) -> list[Outcome]:
        """Learn from the latest rollout and play the next. The two give one hypergradient."""
        self._began_at = self.arena.budget.spent
        if self.rollout is None:
            self._play()
        elif self.scouting:
            self._improve(self.agent.actor, self.hyper)
            self._play()
        else:
            self._trainer.step()
            self.hyper = self._trainer.hyper
        self.rollout, self.lesson = self._next
        return self.rollout.finished

    @property
    def diverged(self) -> bool:
        history = self._trainer.history
        return bool(history) and history[-1].report.status == "diverged"

    def promote(self) -> None:
        """End the scouting."""
        if self.scouting:
            self.fleet.abandon()
            self.scouting, self.fleet = False, self.arena.new_fleet()

    def problem(self, takes_inner_steps: bool) -> bilevel.Problem:
        """PPO's update solves the inner level, unless the solver must take those steps itself."""
        current = None if takes_inner_steps else self.agent.actor
        solving: dict[str, Any] = {"inner_optimizer": self._improve, "inner_steps": 1}
        if takes_inner_steps:
            solving = {
                # A larger ε keeps Adam's first steps smooth in the reward.
                "inner_optimizer": {"name": "adam", "eps": 1e-4},
                "inner_steps": 2 * self.arena.settings.epochs,
                "inner_start": lambda hyper: self.agent.actor,
                "inner_lr": lambda hyper, step: self.agent.step_size,
            }
        return bilevel.Problem(
            inner=losses.inner,
            outer=losses.outer,
            params=self.agent.actor,
            hyper=self.hyper,
            inner_data=_Latest(self),
            outer_data=self._adopt_and_play if takes_inner_steps else lambda actor: self._play(),
            curvature_loss=partial(losses.kl_from_current_policy, current=current),
            sharded=False,
            **solving,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "scouting": self.scouting,
            "faith": self._faith,
            "agent": self.agent.state_dict(),
            "fleet": self.fleet.state_dict(),
            "trainer": self._trainer.state_dict(),
            "evidence": self.evidence.state_dict(),
            "rollout": None if self.rollout is None else _plain(self.rollout),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not state["scouting"]:
            self.promote()
        self.agent.load_state_dict(state["agent"])
        self.fleet.load_state_dict(state["fleet"])
        self._trainer.load_state_dict(state["trainer"])
        self.evidence.load_state_dict(state["evidence"])
        self.hyper, self._faith = self._trainer.hyper, state["faith"]
        if state["rollout"] is not None:
            self.take_up(_restored(state["rollout"]))

    def take_up(self, rollout: Rollout) -> None:
        """Learn next from a rollout that the agent, as it stands, has already observed."""
        self.rollout, self.lesson = rollout, self._lesson_of(rollout, observe=False)

    @torch.no_grad()
    def _improve(self, actor: Actor, hyper: Hyper) -> Actor:
        settings, steps = self.arena.settings, self.lesson.steps
        scout = {"minibatches": SCOUT_MINIBATCHES, "entropy": settings.entropy + SCOUT_ENTROPY}
        self.agent.settings = settings.model_copy(update=scout) if self.scouting else settings
        advantages = self.lesson.advantages(hyper)
        if not advantages.isfinite().all():
            raise bilevel.NonFiniteError("The learned reward is not finite. Check Task.reward.")
        with torch.enable_grad():
            self.agent.improve(steps, advantages)
            self.agent.fit_critic(steps)
        return self.agent.actor

    def _adopt_and_play(self, actor: Actor) -> Lesson:
        self.agent.actor.load_state_dict(actor.state_dict())
        self.agent.fit_critic(self.lesson.steps)
        return self._play()

    def _play(self) -> Lesson:
        steps = None
        if self.scouting:  # a vector environment has its own number of lanes
            steps = min(self.agent.rollout_steps, max(SCOUT_STEPS, 64 * self.fleet.lanes.size))
        rollout = self.agent.play(self.fleet, steps)
        self._next = rollout, self._lesson_of(rollout, observe=True)
        self._foresight.add(self._next[1], self.arena.budget.spent)
        return self._next[1]

    def _lesson_of(self, rollout: Rollout, observe: bool) -> Lesson:
        steps = self.agent.assess(rollout, observe=observe)
        units = torch.tensor(self.agent.units, dtype=torch.float32)
        features, terminated = self.agent.features(steps), torch.from_numpy(rollout.terminated)
        return Lesson(steps, units, features, terminated, self.arena.settings)

    def _towards_the_evidence(self, step: bilevel.Hypergradient) -> dict[str, Tensor]:
        """The gradient whose step of size 1 puts hyper where the evidence does."""
        if not self._next[1].is_silent:
            self.evidence.add(step.grad)
            if self._guess:
                self._faith *= 0.5 ** ((self.arena.budget.spent - self._began_at) / HALF_LIFE)
        values = dict(self.hyper.named_parameters())
        targets = {name: self.evidence.target(name, self._faith) for name in step.grad}
        if (level := "reward.level") in targets:
            foreseen = self._foresight.weights(self.arena.budget.spent)
            targets[level] = targets[level] + self.evidence.allowed(foreseen)
        return {name: values[name].detach() - target for name, target in targets.items()}


class _Latest(Sequence[Lesson]):
    """A start's lesson as a list of one batch, which every solver takes."""

    def __init__(self, start: Start) -> None:
        self._start = start

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: Any) -> Any:
        return [self._start.lesson][index]


def _plain(rollout: Rollout) -> dict[str, Tensor | None]:
    arrays = {name: value for name, value in vars(rollout).items() if name != "finished"}
    return {k: None if v is None else torch.from_numpy(np.array(v)) for k, v in arrays.items()}


def _restored(plain: dict[str, Any]) -> Rollout:
    arrays: dict[str, Any] = {k: None if v is None else v.numpy().copy() for k, v in plain.items()}
    return Rollout(**arrays, finished=[])
