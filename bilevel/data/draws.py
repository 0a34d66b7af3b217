"""The random draws of a call, made once and then repeated."""

import contextlib
from collections.abc import Iterator

from bilevel.data.generators import GLOBAL, Generators, States, moved
from bilevel.data.randomness import has_drawn_since, torch_state


class Draws:
    """Each later block repeats the random draws of the first, and leaves the generators alone."""

    def __init__(self, others: Generators | None = GLOBAL) -> None:
        """Torch's global generator is always watched. Watching `others` too takes longer."""
        self._generators, self._others = others or GLOBAL, others.beyond_torch if others else []
        self.were_made = False
        self.start: States = {}
        """Where the generators stood that the first block moved."""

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
            with generators.untouched(self.start):
                generators.restore(self.start)
                yield
        else:
            yield
