"""A run of BARFI on PPO. In each iteration, one candidate learns and collects a rollout."""

import math
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

import bilevel
from rl_tasks.algorithm import Budget, Finished, FinishedEpisode, Learned
from rl_tasks.barfi.advantage_regression import AdvantageRegression
from rl_tasks.barfi.candidate import Candidate
from rl_tasks.barfi.explain import report
from rl_tasks.barfi.losses import RolloutBatch
from rl_tasks.barfi.rewards import AlignedReward, Blend, OwnReward
from rl_tasks.barfi.selection import (
    ALONE,
    CandidateRecord,
    CandidateSelection,
    Turn,
    initial_weights,
)
from rl_tasks.ppo.actor import Actor
from rl_tasks.ppo.algorithm import PpoAlgorithm
from rl_tasks.ppo.collector import RunContext


class PpoBarfi(PpoAlgorithm):
    """Several candidates share the budget, and the leading one supplies the run's result."""

    STORED: ClassVar = {
        "starts": "candidates",
        "race": "selection",
        "foresight": "regression",
        "paid": "_learned_returns",
        "latest": "_latest",
    }

    def __init__(self, context: RunContext, solver: Any) -> None:
        super().__init__(context)
        settings, trust = context.settings, context.settings.initial_trust
        self._solver, self._names = solver, list(context.task.heuristics)
        self._intrinsic = not (self._names and settings.aux_scale)
        count, blended = len(self._names), context.task.reward is None and not self._intrinsic
        selects = trust == "auto" and blended
        given = [0.0 if trust == "auto" else trust] * count
        priors = initial_weights(count) if selects else [given]
        self.regression = AdvantageRegression(count, settings.foresight_gain if blended else 0)
        with self._on_one_thread():
            self.candidates = [
                Candidate(context, solver, self._reward(p), selects and any(p), self.regression)
                for p in priors
            ]
        records = [CandidateRecord.new(prior) for prior in priors]
        self.selection = CandidateSelection(records, closed=not selects)
        self._learned_returns: dict[int, float] = {}
        """The learned return so far of each unfinished episode, by the episode's number."""
        self._latest = 0
        """The index of the candidate that played last."""

    @property
    def leader(self) -> Candidate:
        return self.candidates[self.selection.leader]

    @property
    def diverged(self) -> bool:
        return self.leader.diverged

    def problem(self) -> bilevel.Problem:
        """Return the leader's problem. A clone collects its data, so the run is not disturbed."""
        if (rollout := self.leader.rollout) is None:
            raise bilevel.ProblemError("There is no problem until the first rollout is played.")
        context = self.context.fork(Budget(step_limit=2**62), deepcopy(self.context.rng))
        reward = deepcopy(self.leader.hyper.reward)
        clone = Candidate(
            context, self._solver, reward, has_prior=False, regression=deepcopy(self.regression)
        )
        state = self.leader.agent.state_dict()
        clone.agent.load_state_dict(state)
        clone.set_rollout(rollout)
        problem = clone.problem(takes_inner_steps=True)

        def play(actor: Actor) -> RolloutBatch:
            assert callable(problem.outer_data)
            clone.agent.load_state_dict(state)
            try:
                return problem.outer_data(actor)
            finally:
                clone.collector.abandon()

        return replace(
            problem,
            params=deepcopy(self.leader.agent.actor),
            inner_data=[clone.batch],
            outer_data=play,
            inner_optimizer={"name": "adam", "lr": context.settings.policy_lr, "eps": 1e-4},
            inner_start=None,
            inner_lr=None,
        )

    def learned(self) -> Learned:
        leader, trust = self.leader, self._leaders_weights()
        averages = [candidate.averaging for candidate in self.candidates]
        text = report(trust, self.selection, averages, self.regression)
        return replace(
            self._learned_by(leader.agent, leader.collector),
            reward=AlignedReward(leader.hyper.reward, leader.agent),
            explain=partial(_fixed_report, text),
            trust=trust,
        )

    def _iterate(self) -> Finished:
        before, turn = self.budget.spent, self._next_turn()
        candidate = self.candidates[turn.candidate]
        finished = candidate.advance()
        spent = self.budget.spent - before
        self.selection.record_turn(turn, spent, finished, candidate.agent.critic.units)
        return self._with_columns(turn.candidate, finished)

    def _leaders_weights(self) -> dict[str, float]:
        if self.leader.rollout is None:
            weights = self.selection.records[self.selection.leader].trust.tolist()
        else:
            _, weights = _rewards_and_weights(self.leader)
        return dict(zip(self._names, weights, strict=True))

    def _reward(self, trust: list[float]) -> nn.Module:
        own, observations = self.context.task.reward, self.context.observations
        if own is not None:
            return OwnReward(own, observations)
        return Blend(observations.size, trust, self._intrinsic)

    def _next_turn(self) -> Turn:
        """Choose the next candidate to play, and close environments that others must give up."""
        budget, selection = self.context.budget, self.selection
        turn = selection.next_turn(budget.spent)
        if not budget.has_room and not budget.episodes:  # too few episodes to compare candidates
            turn = Turn(self._latest, 1, False)
        elif self.context.has_one_env and turn.share < math.inf:
            selection.closed = True  # with one environment, taking turns would cut episodes short
            turn = selection.next_turn(budget.spent)
        if turn.leads:
            self.candidates[turn.candidate].promote()
        if selection.closed or not budget.has_room or self.context.has_one_env:
            for candidate in self.candidates:
                if candidate is not self.candidates[turn.candidate]:
                    candidate.collector.abandon()
        self._latest = turn.candidate
        return turn

    def _label(self, index: int) -> float:
        """Return the `start` column: the initial weight, or 2, 3, … for a single heuristic."""
        if index >= ALONE:
            return float(index - ALONE + 2)
        weights = self.selection.records[index].trust
        return float(weights.mean()) if weights.size else 0.0

    def _with_columns(self, index: int, finished: list[FinishedEpisode]) -> Finished:
        candidate, returns = self.candidates[index], self._learned_returns
        rewards, weights = _rewards_and_weights(candidate)
        numbers, groups = np.unique(candidate.batch.steps.episode.numpy(), return_inverse=True)
        totals = np.bincount(groups, rewards)
        for number, total in zip(numbers.tolist(), totals.tolist(), strict=True):
            returns[number] = returns.get(number, 0.0) + total
        shared = {"discount": self.context.settings.discount, "start": self._label(index)}
        shared |= {f"trust_{name}": w for name, w in zip(self._names, weights, strict=True)}
        return [(e, {"learned_return": returns.pop(e.number), **shared}) for e in finished]


def _fixed_report(text: str, trust: dict[str, float]) -> str:
    """Return `text`. Unlike a lambda, a partial of this function can be pickled."""
    return text


@torch.no_grad()
def _rewards_and_weights(candidate: Candidate) -> tuple[Any, list[float]]:
    """Return r_φ on the latest rollout, on the scale of r_p, and each heuristic's mean weight."""
    reward, units = candidate.hyper.reward, candidate.batch.units
    rewards, weights = reward(candidate.batch.signals)
    if isinstance(reward, OwnReward):  # a user's module reads unscaled rewards
        weights = weights * units[0] / units
    return (rewards * units[0]).numpy(), weights[1:].tolist()
