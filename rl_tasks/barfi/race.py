"""Which start leads, and which plays next. Only the primary return of whole episodes decides."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rl_tasks.barfi.records import Record
from rl_tasks.experience.steps import Outcome
from rl_tasks.features import Array

IGNORE, FOLLOW, DEFY, ALONE = range(4)
"""The starts, by what they first do with the heuristics. From the last on, each follows one."""
MOST_ALONE = 4
"""With more heuristics, a trial of each would take too much of the budget."""
TRIAL = 0.06
"""The share of the budget in which a start shows what its reward leads to."""
CLOSES = 0.6
"""From this share on, a leader that has found r_p has no more rivals."""
FAVOUR = 4
"""The leader's steps for each of a rival's. It is squared while a guess is still being learned."""


def guesses(heuristics: int) -> list[list[float]]:
    """The first weights of each start."""
    alone = np.eye(heuristics).tolist() if 1 < heuristics <= MOST_ALONE else []
    return [[trust] * heuristics for trust in (0.0, 1.0, -1.0)] + alone


class Turn(NamedTuple):
    start: int
    share: float
    """Its claim on the budget, beside the others'."""
    leads: bool


@dataclass
class Race:
    """Each start has a trial. After that the leader plays, and the others only while it is stuck.

    Ignoring the heuristics leads until it is clearly beaten, since it alone is never biased.
    """

    records: list[Record]
    leader: int = IGNORE
    worst: float = math.inf
    """The lowest primary return of any episode."""
    closed: bool = False

    def next_turn(self, spent: float) -> Turn:
        if self.closed:
            return Turn(self.leader, 1, True)
        if (due := self._due_a_trial()) is not None:
            return Turn(due, math.inf, False)
        self._choose_leader()
        self.closed = spent >= CLOSES and self.has_found(self.leader)
        shares = self._shares()
        playing = (start for start, share in enumerate(shares) if share)
        start = min(playing, key=lambda start: (self.records[start].queue, start != self.leader))
        for record in self.records:  # one that sat out has no turns to make up
            record.queue = max(record.queue, self.records[start].queue)
        return Turn(start, shares[start], start == self.leader)

    def note(self, turn: Turn, spent: float, finished: list[Outcome], units: Array) -> None:
        if not self.closed:
            self.records[turn.start].add(spent, finished, units)
            self.records[turn.start].queue += spent / turn.share
            self.worst = min([self.worst, *(outcome.totals[0] for outcome in finished)])

    def has_found(self, start: int) -> bool:
        """Whether r_p tells any of its episodes from the worst.

        A heuristic can lead a policy away from r_p again, so under one only the latest count.
        """
        record = self.records[start]
        returns = record.lately if record.trust.any() else record.totals[:, 0]
        return bool((returns > self.worst).any())

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"records": [record.state_dict() for record in self.records]}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Race":
        records = [Record.from_state_dict(record) for record in state["records"]]
        return cls(records, state["leader"], state["worst"], state["closed"])

    def _due_a_trial(self) -> int | None:
        found = False
        for start in (IGNORE, FOLLOW, *range(ALONE, len(self.records)), DEFY):
            # Where r_p speaks, the outer level can tell the heuristics apart by itself.
            if found and start != FOLLOW:
                break
            record = self.records[start]
            if record.spent < (TRIAL if len(record.totals) >= 2 else 2 * TRIAL):
                return start
            found = found or self.has_found(start)
        return None

    def _choose_leader(self) -> None:
        claims = {s: r.claim for s, r in enumerate(self.records) if self.has_found(s)}
        if not claims:  # with nothing to judge by, take the designer's word
            self.leader = FOLLOW if self.worst < math.inf else IGNORE
        elif self.leader not in claims or max(claims.values()) > self.records[self.leader].bar:
            self.leader = max(claims, key=claims.__getitem__)

    def _shares(self) -> list[int]:
        if not self.has_found(self.leader):
            hopes = (self.leader, *range(ALONE, len(self.records)))
            return [
                (FAVOUR**2 if r.gains_in_its_reward else FAVOUR) if start in hopes else 1
                for start, r in enumerate(self.records)
            ]
        stuck = not self.closed and not self.records[self.leader].gains_in_primary
        return [
            FAVOUR if start == self.leader else int(stuck and r.spent > 0 and r.gains_in_its_reward)
            for start, r in enumerate(self.records)
        ]
