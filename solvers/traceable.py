"""The interfaces between eager code and the compiler, which eager runs need not import."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from solvers.vectors import Tensors, random_like

if TYPE_CHECKING:
    from solvers.compiling.compiler import Traced
    from solvers.compiling.tracing.tape import Tape


class Traceable(ABC):
    """A loss on one fixed batch, in a form that the compiler can record."""

    traced: "Traced | None" = None
    is_final = False
    """Whether `traced` is final, so that the loss need not be traced again."""

    @abstractmethod
    def taped(self, tape: "Tape", params: Tensors, hyper: Tensors) -> tuple[Any, dict[str, Tensor]]:
        """Call the loss with only the user's code on the tape. Return its result and metrics."""

    @abstractmethod
    def given(self) -> tuple[Hashable, Tensors] | None:
        """Return a key for the batch's structure, and the tensors that differ between batches."""

    @abstractmethod
    def separate(self) -> None:
        """Give each tensor of `given` its own object, which the loss can reach in no other way."""

    @abstractmethod
    def can_be_skipped(self) -> bool:
        """Whether the recorded call had no effect beside its result."""

    @abstractmethod
    def skip(self) -> None:
        """Count the loss as called, without running it."""


class Later(NamedTuple):
    """A result of a routine that is itself a function, to be called many times.

    Whatever the function computes without its arguments is computed once, with the routine.
    """

    function: Callable[..., Sequence[Any]]
    examples: Sequence[Tensor | float]

    def arguments(self) -> list[Tensor | float]:
        """Return the examples with each tensor replaced by noise, so that a wrong result shows."""
        numbered = enumerate(self.examples)
        return [random_like(e, seed=at) if isinstance(e, Tensor) else e for at, e in numbered]
