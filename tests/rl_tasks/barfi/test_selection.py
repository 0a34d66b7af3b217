"""Selection among scripted candidates, whose returns depend on their share of the budget."""

import numpy as np
import pytest

from rl_tasks.algorithm import FinishedEpisode
from rl_tasks.barfi.selection import (
    ALONE,
    DEFY,
    FOLLOW,
    IGNORE,
    TRIAL,
    CandidateRecord,
    CandidateSelection,
    initial_weights,
)

TURN = 0.005


def no_reward(spent):
    return 0.0


def select(*primary, heuristic=lambda spent: min(spent, 0.02), noise=0.0, heuristics=1):
    """Return the final leader, and each candidate's share of the budget."""
    trusts, rng = np.array(initial_weights(heuristics)), np.random.default_rng(0)
    selection, shares = (
        CandidateSelection([CandidateRecord.new(trust) for trust in trusts]),
        [0.0] * len(trusts),
    )
    while sum(shares) < 1:
        turn = selection.next_turn(sum(shares))
        shares[turn.candidate] += TURN
        spent = shares[turn.candidate]
        totals = [primary[turn.candidate](spent), *trusts[turn.candidate] * heuristic(spent)]
        noisy = totals + noise * rng.normal(size=(4, len(totals)))
        finished = [FinishedEpisode(0, list(each), 9, 0) for each in noisy]
        selection.record_turn(turn, TURN, finished, np.ones(len(totals)))
    return selection.leader, shares


def test_an_early_lead_does_not_unseat_a_candidate_that_is_still_gaining():
    leader, shares = select(lambda spent: 100 * spent, lambda spent: 12, no_reward)
    assert leader == IGNORE
    assert shares == pytest.approx([1 - TRIAL, TRIAL, 0], abs=2 * TURN)


def test_a_lead_within_the_noise_counts_for_nothing():
    assert select(no_reward, lambda spent: 0.5, no_reward, noise=1.0)[0] == IGNORE


def test_a_clear_lead_wins_at_once():
    leader, shares = select(lambda spent: -30 + 50 * spent, lambda spent: 900 * spent, no_reward)
    assert leader == FOLLOW
    assert shares[IGNORE] == pytest.approx(TRIAL, abs=2 * TURN)


def test_a_leader_stuck_in_a_local_optimum_gives_turns_to_a_rival_that_is_still_learning():
    def late(spent):
        return 90 if spent > 0.1 else -30

    assert (
        select(lambda spent: min(spent, 0.05), late, no_reward, heuristic=lambda spent: spent)[0]
        == FOLLOW
    )


def test_while_nothing_is_found_a_heuristic_that_is_being_learned_gets_most_steps():
    _, shares = select(no_reward, no_reward, no_reward, heuristic=lambda spent: spent)
    assert shares[FOLLOW] > 0.75


@pytest.mark.parametrize("winner", [IGNORE, DEFY])
def test_a_candidate_without_reward_is_left_for_one_that_finds_the_reward_after_its_trial(winner):
    primary = [no_reward] * 3
    primary[winner] = lambda spent: float(spent > 0.1)
    leader, shares = select(*primary)
    assert leader == winner
    assert shares[winner] > 0.5


def test_heuristics_are_tried_alone_until_one_finds_the_reward():
    primary = [no_reward] * ALONE + [no_reward, lambda spent: float(spent > 0.03), no_reward]
    leader, shares = select(*primary, heuristics=3)
    assert leader == ALONE + 1
    assert shares[ALONE] == pytest.approx(TRIAL, abs=2 * TURN)
    assert shares[ALONE + 2] == shares[DEFY] == 0


def test_none_is_tried_alone_where_the_primary_reward_varies():
    _, shares = select(lambda spent: 100 * spent, *[no_reward] * 4, heuristics=2)
    assert shares[DEFY:] == [0, 0, 0]
