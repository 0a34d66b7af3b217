"""Which states to keep, so that reversing a run repeats the fewest steps (Griewank, 1992)."""

import math


def default_slots(steps: int) -> int:
    """Return how many states to keep. Up to 350 steps are replayed once, and 10,000 twice."""
    return max(math.ceil(3 * math.log2(steps)), 2)


def stops(start: int, end: int, slots: int) -> set[int]:
    """Return the steps at which to keep a state, on the way from `start` to `end - 1`.

    Step `end - 1` is the next to reverse, and needs no slot. The state at `start` takes one.
    """
    found = set()
    while slots > 1 and end - start > 2:
        length, sweeps = end - start, 1
        while _reach(slots, sweeps) < length:
            sweeps += 1
        start += min(_reach(slots, sweeps - 1), length - _reach(slots - 1, sweeps - 1))
        slots -= 1
        found.add(start)
    return found - {end - 1}


def _reach(slots: int, sweeps: int) -> int:
    """Return the longest run that can be reversed if no step is taken more than `sweeps` times."""
    return math.comb(slots + sweeps, slots)
