"""The interface through which a checkpointed run draws its batches again, without keeping them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from solvers.derivatives.objective import Objective

Progress = Callable[[str, int, int], None]
"""A callback that takes an activity's name, its finished steps and its total steps."""


class BatchRecording:
    """The objectives of one inner solve, in order. This base class serves a fixed batch."""

    can_draw_again = True
    """Whether batches can be drawn again. If not, every batch has to be kept."""
    seeks_slowly = False
    """Whether each `seek` reads the data again from the start of its pass."""
    allowance = 10**6
    """How many bytes of batches to keep, even though they could be drawn again."""
    kept_bytes = 0

    def __init__(self, next_objective: Callable[[Tensor], Objective]) -> None:
        self._next_objective = next_objective

    def next_objective(self, params: Tensor) -> Objective:
        return self._next_objective(params)

    def drawn_bytes(self) -> int:
        """Return the size of all the batches drawn so far. Every rank gets the same answer."""
        return 0

    def mark(self) -> Any:
        """Return the current position, between two steps, for a later `seek`."""

    def replaying(self) -> AbstractContextManager[None]:
        """Allow `seek` in a block, then restore the data, the buffers and the random generators."""
        return nullcontext()

    def seek(self, mark: Any, hold: bool = False) -> None:
        """Make `next_objective` repeat the batches that followed the mark.

        With `hold`, those batches stay in memory for as long as later seeks stay among them.
        """
