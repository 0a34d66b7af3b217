"""The report of `Run.explain`: whether each heuristic helped, hurt or looked like noise."""

from collections.abc import Sequence

import numpy as np

from rl_tasks.barfi.advantage_regression import AdvantageRegression
from rl_tasks.barfi.dual_averaging import DualAveraging
from rl_tasks.barfi.selection import (
    ALONE,
    DEFY,
    FOLLOW,
    IGNORE,
    CandidateRecord,
    CandidateSelection,
    t_statistic,
    thirds,
)

SIGNIFICANT_T = 3.0
"""The smallest t-statistic that counts. It is high because it is tested after every outer step."""
NOTABLE_WEIGHT = 1.0
"""The smallest weight from the advantage regression that the report mentions."""
_LEADERS = {IGNORE: "ignored", FOLLOW: "followed", DEFY: "defied"}


def report(
    trust: dict[str, float],
    selection: CandidateSelection,
    averages: Sequence[DualAveraging],
    regression: AdvantageRegression,
) -> str:
    """Write a line for each heuristic, then notes on the whole run.

    A comparison of the candidates' returns decides where it is significant. Otherwise the
    hypergradient of the heuristic's probe does.
    """
    if not trust:
        return "There was no heuristic: the learned reward is the primary one and an intrinsic one."
    has_rivals, single = len(selection.records) > 1, len(trust) == 1
    together = _joint_effect(selection, "it" if single else "them") if has_rivals else None
    lines, has_effect = [], bool(together)
    for index, (name, weight) in enumerate(trust.items()):
        highest = max(each.highest_t[index].item() for each in averages)
        lowest = min(each.lowest_t[index].item() for each in averages)
        effect = together if single else _effect_alone(selection, ALONE + index)
        effect = effect or _probe_effect(highest, lowest)
        has_effect |= bool(effect)
        effect = effect or (
            f"could not be told apart from noise (t from {lowest:z.2f} to {highest:.2f}, within ±3)"
        )
        note = _regression_note(regression.peak[index].item())
        lines.append(f"The heuristic {name!r} {effect}.{note} Its weight ended at {weight:+z.2f}.")
    if together and not single:
        lines.append(f"Taken together they {together}.")
    if not any(each.has_data for each in averages):
        lines.append(
            "The primary reward never varied for the outer level, so no weight was tested."
        )
    elif not has_effect:
        lines.append(
            "That is usual where the primary reward is soon learned by itself, or is rare."
        )
    if selection.leader >= ALONE:
        name = list(trust)[selection.leader - ALONE]
        lines.append(f"The policy comes from the candidate that followed {name!r} alone.")
    elif has_rivals:
        did = f"{_LEADERS[selection.leader]} the {'heuristic' if single else 'heuristics'}"
        lines.append(f"The policy comes from the candidate that {did}.")
    return "\n".join(lines)


def _probe_effect(highest: float, lowest: float) -> str | None:
    """Describe a probe's extreme t-statistics, or return None if neither is significant."""
    if highest >= max(SIGNIFICANT_T, -lowest):
        aside = ", though at another time against it" if -lowest >= SIGNIFICANT_T else ""
        return f"helped: it pulled the policy with the primary reward (t = {highest:.1f}){aside}"
    if -lowest >= SIGNIFICANT_T:
        aside = ", though at another time with it" if highest >= SIGNIFICANT_T else ""
        return f"hurt: it pulled the policy against the primary reward (t = {lowest:.1f}){aside}"
    return None


def _regression_note(peak: float) -> str:
    if abs(peak) < NOTABLE_WEIGHT:
        return ""
    amount = "More" if peak > 0 else "Less"
    return f" {amount} of it predicted the rare primary reward, which argued for {peak:+.1f}."


def _effect_alone(selection: CandidateSelection, candidate: int) -> str | None:
    """Describe the effect of one heuristic, if the candidate that followed it alone has won."""
    records = selection.records
    if candidate != selection.leader or not _has_learned(records[candidate], records[IGNORE]):
        return None
    return _leaders_gain(selection, "it alone")


def _leaders_gain(selection: CandidateSelection, followed: str) -> str | None:
    """Describe the leader's gain over ignoring the heuristics, if that gain is significant."""
    ignore, best = selection.records[IGNORE], selection.records[selection.leader].recent_returns
    if t_statistic(best, ignore.recent_returns) < SIGNIFICANT_T:
        return None
    return (
        f"helped: following {followed} led to a primary return of {best.mean():.3g}, where the "
        f"primary reward alone, given {ignore.spent:.0%} of the budget, led to "
        f"{ignore.recent_returns.mean():.3g}"
    )


def _joint_effect(selection: CandidateSelection, pronoun: str) -> str | None:
    """Describe the effect of following all the heuristics, if the candidates' returns show one."""
    ignore, follow, defy = (selection.records[index] for index in (IGNORE, FOLLOW, DEFY))
    # Candidates also differ by luck, so their gap counts only if a heuristic changed a policy.
    if not (_has_learned(follow, ignore) or _has_learned(defy, ignore)):
        return None
    if selection.leader == FOLLOW and (helped := _leaders_gain(selection, pronoun)):
        return helped
    early, _, late = thirds(follow.totals[:, 0])
    failed = not selection.has_found_reward(FOLLOW) or t_statistic(early, late) >= SIGNIFICANT_T
    best = selection.records[selection.leader].recent_returns
    if (failed or selection.leader == DEFY) and t_statistic(best, late) >= SIGNIFICANT_T:
        return (
            f"hurt: following {pronoun} led to a primary return of {late.mean():.3g}, where the "
            f"best candidate reached {best.mean():.3g}"
        )
    return None


def _has_learned(record: CandidateRecord, ignore: CandidateRecord) -> bool:
    """Whether a candidate has moved some heuristic's payment the way that its weight asks.

    Its later episodes are compared with the first ones of `ignore`, per episode and per step.
    """
    per_episode = record.totals.T[1:], ignore.totals.T[1:]
    per_step = per_episode[0] / record.lengths, per_episode[1] / ignore.lengths
    return any(
        trust * t_statistic(np.concatenate(thirds(paid)[1:]), thirds(usual)[0]) >= SIGNIFICANT_T
        for pair in (per_episode, per_step)
        for trust, paid, usual in zip(record.trust, *pair, strict=True)
    )
