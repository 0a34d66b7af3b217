"""Make every call of a loss on one batch draw the same random numbers, such as dropout masks."""

import contextlib
from collections.abc import Iterator

from bilevel.data.generators import GLOBAL, Generators, States, moved
from bilevel.data.randomness import has_drawn_since, torch_state


class Draws:
    """The first `repeated` block draws as usual. Later blocks repeat its random draws, and leave
    the generators where they were."""

    def __init__(self, others: Generators | None = GLOBAL) -> None:
        """Torch's global generator is always watched. Watching `others` too takes longer."""
        self._generators, self._others = others or GLOBAL, others.beyond_torch if others else []
        self.were_made = False
        self.start: States = {}
        """The states, before the first block, of the generators that it drew from."""

    @contextlib.contextmanager
    def repeated(self) -> Iterator[None]:
        generators = self._generators
        if not self.were_made:
            on_torch, before = torch_state(), self._others and generators.states(self._others)
            yield
            self.were_made = True
            if before:
                self.start = {n: before[n] for n in moved(before, generators.states(before))}
            if has_drawn_since(on_torch):
                self.start["torch"] = on_torch
        elif self.start:
            with generators.replaying(self.start):
                yield
        else:
            yield
