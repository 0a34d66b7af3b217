"""Chooses the leading candidate and the one that plays next, by their primary returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rl_tasks.algorithm import FinishedEpisode
from rl_tasks.spaces import Array
from rl_tasks.stateful import Stateful

IGNORE, FOLLOW, DEFY, ALONE = range(4)
"""The candidates' indices. The first three start with all weights at 0, 1 and −1. From ALONE on,
each candidate follows a single heuristic."""
MAX_SINGLE_TRIALS = 4
"""The most heuristics that are tried alone. More trials would take too much of the budget."""
TRIAL = 0.06
"""The share of the budget that each candidate gets before it is compared."""
SELECTION_END = 0.6
"""From this share of the budget on, a leader that has found r_p is final."""
LEADER_SHARE = 4
"""The leader's steps for each step of a rival. It is squared while the leader has not found r_p but
still improves on its own reward."""
MAX_EPISODES_PER_TURN = 256
"""A turn with more finished episodes than this is subsampled."""
HORIZON = 0.15
"""The share of the budget over which a leader's upward trend is extrapolated."""
STILL_GAINING = 0.15
"""Returns count as rising if their last third brought more than this share of their total gain."""


@dataclass
class CandidateRecord(Stateful):
    """The episodes of one candidate, and statistics of them."""

    STORED: ClassVar = {n: n for n in ("trust", "totals", "lengths", "units", "spent", "queue")}

    trust: Array
    """The candidate's initial weight for each heuristic."""
    totals: Array
    """A row for each episode: its primary return, then the total of each heuristic."""
    lengths: Array
    units: Array
    """The scale that the candidate's critic divides each reward by."""
    spent: float = 0.0
    """The share of the budget that the candidate has used."""
    queue: float = 0.0
    """The budget used, divided by the candidate's share of turns. The lowest value plays next."""

    @classmethod
    def new(cls, trust: Sequence[float]) -> "CandidateRecord":
        rewards = 1 + len(trust)
        return cls(np.array(trust, float), np.empty((0, rewards)), np.empty(0), np.ones(rewards))

    def add(self, spent: float, finished: list[FinishedEpisode], units: Array) -> None:
        self.spent, self.units = self.spent + spent, units
        if kept := finished[:: 1 + len(finished) // MAX_EPISODES_PER_TURN]:
            self.totals = np.vstack([self.totals, [episode.totals for episode in kept]])
            self.lengths = np.append(self.lengths, [episode.length for episode in kept])

    @property
    def recent_returns(self) -> Array:
        return thirds(self.totals[:, 0])[2]

    @property
    def score(self) -> float:
        """The mean recent return. Given four or more, the best is dropped as possible luck."""
        returns = np.sort(self.recent_returns)
        return float(returns[: -1 if len(returns) >= 4 else None].mean())

    @property
    def score_to_beat(self) -> float:
        """The score that a rival needs: the recent mean, plus two deviations, plus the trend."""
        early, _, late = thirds(self.totals[:, 0])
        trend = max(late.mean() - early.mean(), 0) / (2 / 3 * self.spent)
        return float(late.mean() + 2 * self.totals[:, 0].std() + trend * HORIZON)

    @property
    def improves_primary(self) -> bool:
        return _is_rising(self.totals[:, 0])

    @property
    def improves_own_reward(self) -> bool:
        """Whether the return that the initial weights pay for is still rising."""
        if not self.trust.any():
            return self.improves_primary
        return _is_rising(self.totals[:, 1:] @ (self.trust / self.units[1:]))


def thirds(values: Array) -> list[Array]:
    """Split values into early, middle and late thirds. With under three, each is the last value."""
    return np.array_split(values[::-1], 3)[::-1] if len(values) >= 3 else [values[-1:]] * 3


def t_statistic(first: Array, second: Array) -> float:
    """Return Welch's t-statistic for the first mean minus the second."""
    if min(len(first), len(second)) < 2:
        return 0.0
    gap = float(first.mean() - second.mean())
    error = math.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return gap / max(error, 1e-9 * abs(first.mean()), 1e-300)


def _is_rising(values: Array) -> bool:
    if len(values) < 6:  # with so few values, assume a rise
        return True
    early, midway, late = thirds(values)
    recent, whole = late.mean() - midway.mean(), late.mean() - early.mean()
    return bool(t_statistic(late, midway) > 1 and recent > STILL_GAINING * whole)


def initial_weights(heuristics: int) -> list[list[float]]:
    """Return each candidate's initial weights, in the order of the indices above."""
    alone = np.eye(heuristics).tolist() if 1 < heuristics <= MAX_SINGLE_TRIALS else []
    return [[trust] * heuristics for trust in (0.0, 1.0, -1.0)] + alone


class Turn(NamedTuple):
    candidate: int
    share: float
    """The candidate's share of the budget relative to the others'. It is infinite in a trial."""
    leads: bool


@dataclass
class CandidateSelection(Stateful):
    """Gives each candidate a trial. Then the leader plays, and rivals only while it is stalled.

    The candidate that ignores the heuristics leads until it is clearly beaten, because only its
    reward is unbiased.
    """

    STORED: ClassVar = {name: name for name in ("records", "leader", "worst", "closed")}

    records: list[CandidateRecord]
    leader: int = IGNORE
    worst: float = math.inf
    """The lowest primary return of any episode."""
    closed: bool = False
    """Whether the leader is final."""

    def next_turn(self, spent: float) -> Turn:
        if self.closed:
            return Turn(self.leader, 1, True)
        if (due := self._next_trial()) is not None:
            return Turn(due, math.inf, False)
        self._choose_leader()
        self.closed = spent >= SELECTION_END and self.has_found_reward(self.leader)
        shares = self._shares()
        playing = (index for index, share in enumerate(shares) if share)
        chosen = min(playing, key=lambda index: (self.records[index].queue, index != self.leader))
        for record in self.records:  # a candidate that has not played gets no turns to catch up
            record.queue = max(record.queue, self.records[chosen].queue)
        return Turn(chosen, shares[chosen], chosen == self.leader)

    def record_turn(
        self, turn: Turn, spent: float, finished: list[FinishedEpisode], units: Array
    ) -> None:
        if not self.closed:
            self.records[turn.candidate].add(spent, finished, units)
            self.records[turn.candidate].queue += spent / turn.share
            self.worst = min([self.worst, *(episode.totals[0] for episode in finished)])

    def has_found_reward(self, candidate: int) -> bool:
        """Whether any of a candidate's episodes has a higher primary return than the worst seen.

        A heuristic can lead a policy away from r_p again, so if the candidate follows or opposes
        one, only its recent episodes count.
        """
        record = self.records[candidate]
        returns = record.recent_returns if record.trust.any() else record.totals[:, 0]
        return bool((returns > self.worst).any())

    def _next_trial(self) -> int | None:
        """Return the candidate whose trial comes next or is under way, or None after the last."""
        found = False
        for candidate in (IGNORE, FOLLOW, *range(ALONE, len(self.records)), DEFY):
            # Once r_p is found, hypergradients can tell the heuristics apart without more trials.
            if found and candidate != FOLLOW:
                break
            record = self.records[candidate]
            if record.spent < (TRIAL if len(record.totals) >= 2 else 2 * TRIAL):
                return candidate
            found = found or self.has_found_reward(candidate)
        return None

    def _choose_leader(self) -> None:
        leader = self.records[self.leader]
        scores = {i: r.score for i, r in enumerate(self.records) if self.has_found_reward(i)}
        if not scores:  # no candidate has found r_p, so assume that the heuristics help
            self.leader = FOLLOW if self.worst < math.inf else IGNORE
        elif self.leader not in scores or max(scores.values()) > leader.score_to_beat:
            self.leader = max(scores, key=scores.__getitem__)

    def _shares(self) -> list[int]:
        """Return each candidate's relative share of the coming turns."""
        records = self.records
        if not self.has_found_reward(self.leader):
            shares = [1] * len(records)
            for index in (self.leader, *range(ALONE, len(records))):
                shares[index] = LEADER_SHARE ** (2 if records[index].improves_own_reward else 1)
            return shares
        stalled = not self.closed and not records[self.leader].improves_primary
        shares = [int(stalled and r.spent > 0 and r.improves_own_reward) for r in records]
        shares[self.leader] = LEADER_SHARE
        return shares
