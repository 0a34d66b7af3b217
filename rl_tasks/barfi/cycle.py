"""BARFI around PPO: in each turn of the race, one start learns and plays."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

import bilevel
from rl_tasks.barfi.foresight import Foresight
from rl_tasks.barfi.learned import AlignedReward
from rl_tasks.barfi.losses import Lesson
from rl_tasks.barfi.race import ALONE, Race, Turn, guesses
from rl_tasks.barfi.records import Record
from rl_tasks.barfi.rewards import Blend, OwnReward
from rl_tasks.barfi.start import Start
from rl_tasks.barfi.verdicts import report
from rl_tasks.experience.arena import Arena
from rl_tasks.experience.budget import Budget
from rl_tasks.experience.fleet import Fleet
from rl_tasks.experience.steps import Outcome
from rl_tasks.learners.ppo import PPO
from rl_tasks.models.actor import Actor


class Barfi:
    def __init__(self, arena: Arena, solver: Any) -> None:
        task, trust = arena.task, arena.settings.initial_trust
        self.arena, self._solver, self._names = arena, solver, list(task.heuristics)
        self._intrinsic = not (self._names and arena.settings.aux_scale)
        count, blended = len(self._names), task.reward is None and not self._intrinsic
        racing = trust == "auto" and blended
        trusts = guesses(count) if racing else [[0.0 if trust == "auto" else trust] * count]
        self.foresight = Foresight(count, arena.settings.foresight_gain if blended else 0)
        self.starts = [
            Start(arena, solver, self._reward(t), racing and any(t), self.foresight) for t in trusts
        ]
        self.race = Race([Record.new(t) for t in trusts], closed=not racing)
        self._paid: dict[int, float] = {}
        """By episode under way, its learned return so far."""
        self._latest = 0
        """The start that played last."""

    @property
    def leader(self) -> Start:
        return self.starts[self.race.leader]

    @property
    def agent(self) -> PPO:
        return self.leader.agent

    @property
    def fleet(self) -> Fleet:
        return self.leader.fleet

    def advance(self) -> list[tuple[Outcome, dict[str, float]]]:
        budget, before = self.arena.budget, self.arena.budget.spent
        turn = self._next_turn()
        start = self.starts[turn.start]
        finished = start.advance()
        self.race.note(turn, budget.spent - before, finished, start.agent.units)
        return self._with_beliefs(turn.start, finished)

    def problem(self) -> bilevel.Problem:
        """The leader's, with a twin that plays in its place, so that the run is left alone."""
        if (rollout := self.leader.rollout) is None:
            raise bilevel.ProblemError("There is no problem until the first rollout is played.")
        arena = self.arena.apart(Budget(step_limit=2**62), deepcopy(self.arena.rng))
        reward = deepcopy(self.leader.hyper.reward)
        twin = Start(arena, self._solver, reward, guess=False, foresight=deepcopy(self.foresight))
        state = self.agent.state_dict()
        twin.agent.load_state_dict(state)
        twin.take_up(rollout)
        problem = twin.problem(takes_inner_steps=True)

        def play(actor: Actor) -> Lesson:
            assert callable(problem.outer_data)
            twin.agent.load_state_dict(state)
            try:
                return problem.outer_data(actor)
            finally:
                twin.fleet.abandon()

        return replace(
            problem,
            params=deepcopy(self.agent.actor),
            inner_data=[twin.lesson],
            outer_data=play,
            inner_optimizer={"name": "adam", "lr": arena.settings.policy_lr, "eps": 1e-4},
            inner_start=None,
            inner_lr=None,
        )

    def learned_reward(self) -> AlignedReward:
        return AlignedReward(self.leader)

    def trust(self) -> dict[str, float]:
        """The leader's mean weights on its latest rollout."""
        if self.leader.rollout is None:
            first = self.race.records[self.race.leader].trust.tolist()
            return dict(zip(self._names, first, strict=True))
        return dict(zip(self._names, _valued(self.leader)[1], strict=True))

    def explain(self) -> str:
        evidence = [start.evidence for start in self.starts]
        return report(self.trust(), self.race, evidence, self.foresight)

    def state_dict(self) -> dict[str, Any]:
        return {
            "starts": [start.state_dict() for start in self.starts],
            "race": self.race.state_dict(),
            "foresight": self.foresight.state_dict(),
            "paid": dict(self._paid),
            "latest": self._latest,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for start, saved in zip(self.starts, state["starts"], strict=True):
            start.load_state_dict(saved)
        self.race = Race.from_state_dict(state["race"])
        self.foresight.load_state_dict(state["foresight"])
        self._paid, self._latest = dict(state["paid"]), state["latest"]

    def _reward(self, trust: list[float]) -> nn.Module:
        own, observations = self.arena.task.reward, self.arena.observations
        if own is not None:
            return OwnReward(own, observations)
        return Blend(observations.size, trust, self._intrinsic)

    def _next_turn(self) -> Turn:
        budget, race = self.arena.budget, self.race
        turn = race.next_turn(budget.spent)
        if not budget.has_room and not budget.episodes:  # too few episodes to hold a race
            turn = Turn(self._latest, 1, False)
        elif self.arena.has_one_env and turn.share < math.inf:
            race.closed = True  # after the trials, turns would cut each other's episodes short
            turn = race.next_turn(budget.spent)
        if turn.leads:
            self.starts[turn.start].promote()
        if race.closed or not budget.has_room or self.arena.has_one_env:
            for start in self.starts:
                if start is not self.starts[turn.start]:
                    start.fleet.abandon()
        self._latest = turn.start
        return turn

    def _label(self, start: int) -> float:
        """In the history: its one first weight, or 2, 3, … for following one heuristic alone."""
        first = self.race.records[start].trust
        return float(start - ALONE + 2 if start >= ALONE else first.mean() if first.size else 0)

    def _with_beliefs(
        self, index: int, finished: list[Outcome]
    ) -> list[tuple[Outcome, dict[str, float]]]:
        start = self.starts[index]
        rewards, weights = _valued(start)
        episodes, places = np.unique(start.lesson.steps.episode.numpy(), return_inverse=True)
        for episode, paid in zip(
            episodes.tolist(), np.bincount(places, rewards).tolist(), strict=True
        ):
            self._paid[episode] = self._paid.get(episode, 0.0) + paid
        shared = {"discount": self.arena.settings.discount, "start": self._label(index)}
        shared |= {f"trust_{name}": w for name, w in zip(self._names, weights, strict=True)}
        return [(o, {"learned_return": self._paid.pop(o.number), **shared}) for o in finished]


@torch.no_grad()
def _valued(start: Start) -> tuple[Any, list[float]]:
    """r_φ on the latest rollout, on the scale of r_p, and the heuristics' mean weights there."""
    reward, units = start.hyper.reward, start.lesson.units
    rewards, weights = reward(start.lesson.signals)
    if isinstance(reward, OwnReward):  # which sees the rewards unscaled
        weights = weights * units[0] / units
    return (rewards * units[0]).numpy(), weights[1:].tolist()
