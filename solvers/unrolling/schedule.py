"""Which states to keep, so that reversing a run repeats the fewest steps (Griewank, 1992)."""

import math


def default_slots(steps: int) -> int:
    """Up to 350 steps, none is then replayed twice, and up to 10,000 none thrice."""
    return max(math.ceil(3 * math.log2(steps)), 2)


def stops(start: int, end: int, slots: int) -> set[int]:
    """Where to keep a state on the way from step `start` to step `end - 1`, the next to reverse.

    The state at `start` takes one of the slots. The last step needs none.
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
    """The longest run that can be reversed if no step is taken more than `sweeps` times."""
    return math.comb(slots + sweeps, slots)
