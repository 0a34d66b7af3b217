"""Whether each heuristic helped, hurt, or could not be told apart from noise."""

from collections.abc import Sequence

import numpy as np

from rl_tasks.barfi.evidence import Evidence
from rl_tasks.barfi.foresight import Foresight
from rl_tasks.barfi.race import ALONE, DEFY, FOLLOW, IGNORE, Race
from rl_tasks.barfi.records import Record, t_statistic, thirds

CLEAR = 3.0
"""The t-statistic that counts. It is high because it is looked at after every outer step."""
NOTABLE = 1.0
"""The weight from foresight that is worth a mention."""
_LEADERS = ("ignored", "followed", "defied")


def report(
    trust: dict[str, float], race: Race, evidence: Sequence[Evidence], foresight: Foresight
) -> str:
    if not trust:
        return "There was no heuristic: the learned reward is the primary one and an intrinsic one."
    raced, lone = len(race.records) > 1, len(trust) == 1
    together = _by_the_race(race, "it" if lone else "them") if raced else None
    lines = []
    for index, (name, weight) in enumerate(trust.items()):
        most = max(each.most[index].item() for each in evidence)
        least = min(each.least[index].item() for each in evidence)
        by_race = together if lone else _by_its_own_start(race, ALONE + index)
        verdict = by_race or _by_the_probe(most, least)
        foretold = _by_foresight(foresight.peak[index].item())
        lines.append(
            f"The heuristic {name!r} {verdict}.{foretold} Its weight ended at {weight:+z.2f}."
        )
    if together and not lone:
        lines.append(f"Taken together they {together}.")
    if not any(each.has_heard for each in evidence):
        lines.append(
            "The primary reward never varied for the outer level, so no weight was tested."
        )
    elif not together and all("from noise" in line for line in lines):
        lines.append(
            "That is usual where the primary reward is soon learned by itself, or is rare."
        )
    if race.leader >= ALONE:
        name = list(trust)[race.leader - ALONE]
        lines.append(f"The policy comes from the start that followed {name!r} alone.")
    elif raced:
        heuristics = "the heuristic" if lone else "the heuristics"
        lines.append(f"The policy comes from the start that {_LEADERS[race.leader]} {heuristics}.")
    return "\n".join(lines)


def _by_the_probe(most: float, least: float) -> str:
    if most >= max(CLEAR, -least):
        aside = ", though at another time against it" if -least >= CLEAR else ""
        return f"helped: it pulled the policy with the primary reward (t = {most:.1f}){aside}"
    if -least >= CLEAR:
        aside = ", though at another time with it" if most >= CLEAR else ""
        return f"hurt: it pulled the policy against the primary reward (t = {least:.1f}){aside}"
    return f"could not be told apart from noise (t from {least:z.2f} to {most:.2f}, within ±3)"


def _by_foresight(peak: float) -> str:
    if abs(peak) < NOTABLE:
        return ""
    amount = "More" if peak > 0 else "Less"
    return f" {amount} of it foretold the rare primary reward, which argued for {peak:+.1f}."


def _by_its_own_start(race: Race, start: int) -> str | None:
    if start != race.leader or not _has_learned(race.records[start], race.records[IGNORE]):
        return None
    return _if_ahead(race, "it alone")


def _if_ahead(race: Race, followed: str) -> str | None:
    ignore, lately = race.records[IGNORE], race.records[race.leader].lately
    if t_statistic(lately, ignore.lately) < CLEAR:
        return None
    return (
        f"helped: following {followed} led to a primary return of {lately.mean():.3g}, where the "
        f"primary reward alone, given {ignore.spent:.0%} of the budget, led to "
        f"{ignore.lately.mean():.3g}"
    )


def _by_the_race(race: Race, them: str) -> str | None:
    """Two starts also differ by luck, so their gap counts only if a heuristic was learned."""
    ignore, follow, defy = (race.records[start] for start in (IGNORE, FOLLOW, DEFY))
    if not (_has_learned(follow, ignore) or _has_learned(defy, ignore)):
        return None
    early, _, lately = thirds(follow.totals[:, 0])
    if race.leader == FOLLOW and (helped := _if_ahead(race, them)):
        return helped
    went_nowhere = not race.has_found(FOLLOW) or t_statistic(early, lately) >= CLEAR
    best = race.records[race.leader].lately
    if (went_nowhere or race.leader == DEFY) and t_statistic(best, lately) >= CLEAR:
        return (
            f"hurt: following {them} led to a primary return of {lately.mean():.3g}, where the "
            f"best start reached {best.mean():.3g}"
        )
    return None


def _has_learned(start: Record, ignore: Record) -> bool:
    """Whether some heuristic came to pay it more, by its own sign, than it pays a new policy."""
    in_all = start.totals.T[1:], ignore.totals.T[1:]
    a_step = in_all[0] / start.lengths, in_all[1] / ignore.lengths
    return any(
        trust * t_statistic(np.concatenate(thirds(mine)[1:]), thirds(other)[0]) >= CLEAR
        for pair in (in_all, a_step)
        for trust, mine, other in zip(start.trust, *pair, strict=True)
    )
