import functools

import pytest

from solvers.unrolling import default_slots, stops


def steps_taken(length, slots):
    """Without a graph, in reversing a run by the schedule."""
    kept, taken = [0], 0
    for step in reversed(range(length)):
        if kept[-1] < step:
            taken += step - kept[-1]
            kept += sorted(stops(kept[-1], step + 1, slots - len(kept) + 1))
            assert len(kept) <= slots
        elif step:
            kept.pop()
    return taken


@functools.cache
def fewest(length, slots):
    if length == 1 or slots == 1:
        return length * (length - 1) // 2
    return min(m + fewest(length - m, slots - 1) + fewest(m, slots) for m in range(1, length))


@pytest.mark.parametrize("slots", [1, 2, 3, 5, 9])
def test_no_schedule_takes_fewer_steps(slots):
    assert all(steps_taken(length, slots) == fewest(length, slots) for length in range(1, 70))


@pytest.mark.parametrize(("length", "most"), [(350, 2), (10_000, 3)])
def test_the_default_replays_each_step_once_or_twice(length, most):
    assert steps_taken(length, default_slots(length)) < most * length
