"""What eager code offers the compiler. It lives apart, so that eager runs never import that."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from solvers.vectors import Tensors

if TYPE_CHECKING:
    from solvers.compiling.compiler import Traced
    from solvers.compiling.tracing.tape import Tape


class Traceable(ABC):
    """A loss on one batch. Every call is of the same function, so two tapes can stand for all."""

    traced: "Traced | None" = None
    is_settled = False

    @abstractmethod
    def taped(self, tape: "Tape", params: Tensors, hyper: Tensors) -> tuple[Any, dict[str, Tensor]]:
        """Call it with only the user's part on the tape. Return its result and its metrics."""

    @abstractmethod
    def given(self) -> tuple[Hashable, Tensors] | None:
        """The tensors that differ from batch to batch, and a description of all else about them."""

    @abstractmethod
    def separate(self) -> None:
        """Make each of those an object of its own, which the loss can reach in no other way."""

    @abstractmethod
    def can_be_skipped(self) -> bool:
        """Whether the call that was made had no effect beside its result."""

    @abstractmethod
    def skip(self) -> None:
        """Count as called."""
