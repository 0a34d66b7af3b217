"""What a long run asks of its data: to come again, without all of it being kept."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from solvers.derivatives.objective import Objective

Progress = Callable[[str, int, int], None]
"""Takes what is being done, how many of its steps are done, and how many there are."""


class Recording:
    """The objectives of one inner solve, in order. This base is for ones that never change."""

    can_draw_again = True
    """False once it is known that every batch has to be kept."""
    seeks_slowly = False
    """Whether each `seek` reads the data again from the start of its pass."""
    allowance = 10**6
    """The bytes of batches to keep even though they could be drawn again."""
    kept_bytes = 0

    def __init__(self, next_objective: Callable[[Tensor], Objective]) -> None:
        self._next_objective = next_objective

    def next_objective(self, params: Tensor) -> Objective:
        return self._next_objective(params)

    def drawn_bytes(self) -> int:
        """What keeping the batches so far would take. Every rank gets the same answer."""
        return 0

    def mark(self) -> Any:
        """The present place, between two steps."""

    def replaying(self) -> AbstractContextManager[None]:
        """Allows `seek`, and leaves the data, buffers and random generators as it found them."""
        return nullcontext()

    def seek(self, mark: Any, hold: bool = False) -> None:
        """Make `next_objective` repeat what followed the mark.

        `hold` keeps those batches for as long as later seeks stay among them.
        """
