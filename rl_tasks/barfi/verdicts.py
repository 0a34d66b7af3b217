"""Whether each heuristic helped, hurt, or could not be told apart from noise."""

from collections.abc import Sequence

import numpy as np

from rl_tasks.barfi.evidence import Evidence
from rl_tasks.barfi.race import FOLLOW, IGNORE, Race
from rl_tasks.barfi.records import t_statistic, thirds

CLEAR = 3.0
"""The t-statistic that counts. It is high because it is looked at after every outer step."""
_LEADERS = ("ignored the heuristics", "followed the heuristics", "defied the heuristics")


def report(
    names: Sequence[str], weights: Sequence[float], race: Race, evidence: Sequence[Evidence]
) -> str:
    lines = []
    for index, (name, weight) in enumerate(zip(names, weights, strict=True)):
        most = max(each.most[index].item() for each in evidence)
        least = min(each.least[index].item() for each in evidence)
        verdict = _by_the_race(race, index) or _by_the_probe(most, least)
        lines.append(f"The heuristic {name!r} {verdict}. Its weight ended at {weight:+.2f}.")
    if not lines:
        return "There was no heuristic: the learned reward is the primary one and an intrinsic one."
    if len(race.records) > 1:
        lines.append(f"The policy comes from the start that first {_LEADERS[race.leader]}.")
    return "\n".join(lines)


def _by_the_probe(most: float, least: float) -> str:
    if most >= max(CLEAR, -least):
        aside = ", though at another time it pulled against it" if -least >= CLEAR else ""
        return (
            f"helped: it pulled the policy the way the primary reward does (t = {most:.1f}){aside}"
        )
    if -least >= CLEAR:
        aside = ", though at another time it pulled with it" if most >= CLEAR else ""
        return f"hurt: it pulled the policy against the primary reward (t = {least:.1f}){aside}"
    return f"could not be told apart from noise (t from {least:.1f} to {most:.1f})"


def _by_the_race(race: Race, heuristic: int) -> str | None:
    """The race weighs all heuristics at once, so it speaks only of one that alone was learned."""
    if len(race.records) == 1 or _learned(race) != [heuristic]:
        return None
    follow, ignore = race.records[FOLLOW], race.records[IGNORE]
    if race.leader == FOLLOW and t_statistic(follow.lately, ignore.lately) >= CLEAR:
        return (
            f"helped: following it led to a primary return of {follow.lately.mean():.3g}, where "
            f"ignoring it reached {ignore.lately.mean():.3g} in {ignore.spent:.0%} of the budget"
        )
    early, _, lately = thirds(follow.totals[:, 0])
    went_nowhere = not race.has_found(FOLLOW) or t_statistic(early, lately) >= CLEAR
    leader = race.records[race.leader]
    if went_nowhere and t_statistic(leader.lately, lately) >= CLEAR:
        return (
            f"hurt: following it led to a primary return of {lately.mean():.3g}, where the best "
            f"start reached {leader.lately.mean():.3g}"
        )
    return None


def _learned(race: Race) -> list[int]:
    """The heuristics that paid the start that followed them more than they paid a new policy."""
    follow, ignore = race.records[FOLLOW], race.records[IGNORE]

    def rose(column: int) -> bool:
        mine, other = follow.totals[:, column], ignore.totals[:, column]
        pairs = (mine, other), (mine / follow.lengths, other / ignore.lengths)
        return any(
            t_statistic(np.concatenate(thirds(a)[1:]), thirds(b)[0]) >= CLEAR for a, b in pairs
        )

    return [column - 1 for column in range(1, len(follow.units)) if rose(column)]
