"""The race, among scripted starts whose returns are functions of their own share of the budget."""

import numpy as np
import pytest

from rl_tasks.barfi.race import ALONE, DEFY, FOLLOW, IGNORE, TRIAL, Race, guesses
from rl_tasks.barfi.records import Record
from rl_tasks.experience.steps import Outcome

TURN = 0.005


def silent(spent):
    return 0.0


def hold(*primary, heuristic=lambda spent: min(spent, 0.02), noise=0.0, heuristics=1):
    """The leader at the end, and each start's share."""
    trusts, rng = np.array(guesses(heuristics)), np.random.default_rng(0)
    race, shares = Race([Record.new(trust) for trust in trusts]), [0.0] * len(trusts)
    while sum(shares) < 1:
        turn = race.next_turn(sum(shares))
        shares[turn.start] += TURN
        spent = shares[turn.start]
        totals = [primary[turn.start](spent), *trusts[turn.start] * heuristic(spent)]
        noisy = totals + noise * rng.normal(size=(4, len(totals)))
        finished = [Outcome(0, list(each), 9, 0) for each in noisy]
        race.note(turn, TURN, finished, np.ones(len(totals)))
    return race.leader, shares


def test_an_early_lead_does_not_unseat_a_start_that_is_still_gaining():
    leader, shares = hold(lambda spent: 100 * spent, lambda spent: 12, silent)
    assert leader == IGNORE
    assert shares == pytest.approx([1 - TRIAL, TRIAL, 0], abs=2 * TURN)


def test_a_lead_within_the_noise_counts_for_nothing():
    assert hold(silent, lambda spent: 0.5, silent, noise=1.0)[0] == IGNORE


def test_a_clear_lead_wins_at_once():
    leader, shares = hold(lambda spent: -30 + 50 * spent, lambda spent: 900 * spent, silent)
    assert leader == FOLLOW
    assert shares[IGNORE] == pytest.approx(TRIAL, abs=2 * TURN)


def test_a_leader_stuck_in_a_local_optimum_gives_turns_to_a_rival_that_is_still_learning():
    def late(spent):
        return 90 if spent > 0.1 else -30

    assert (
        hold(lambda spent: min(spent, 0.05), late, silent, heuristic=lambda spent: spent)[0]
        == FOLLOW
    )


def test_while_nothing_is_found_a_heuristic_that_is_being_learned_gets_most_steps():
    _, shares = hold(silent, silent, silent, heuristic=lambda spent: spent)
    assert shares[FOLLOW] > 0.75


@pytest.mark.parametrize("winner", [IGNORE, DEFY])
def test_a_dead_start_is_left_for_one_that_finds_the_reward_after_its_trial(winner):
    primary = [silent] * 3
    primary[winner] = lambda spent: float(spent > 0.1)
    leader, shares = hold(*primary)
    assert leader == winner
    assert shares[winner] > 0.5


def test_heuristics_are_tried_alone_until_one_finds_the_reward():
    primary = [silent] * ALONE + [silent, lambda spent: float(spent > 0.03), silent]
    leader, shares = hold(*primary, heuristics=3)
    assert leader == ALONE + 1
    assert shares[ALONE] == pytest.approx(TRIAL, abs=2 * TURN)
    assert shares[ALONE + 2] == shares[DEFY] == 0


def test_none_is_tried_alone_where_the_primary_reward_speaks():
    _, shares = hold(lambda spent: 100 * spent, *[silent] * 4, heuristics=2)
    assert shares[DEFY:] == [0, 0, 0]
