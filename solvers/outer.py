"""The outer loss as solvers see it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from solvers.vectors import Gradients


class OuterGradient(NamedTuple):
    """The outer loss at the inner solution, with its partial derivatives."""

    cotangent: Tensor
    """∂outer/∂params."""
    direct: Gradients
    """∂outer/∂hyper."""
    loss: float
    metrics: dict[str, float]


class OuterLevel(Protocol):
    """The ways to evaluate the outer loss and its gradient at the inner solution."""

    def on_next_batch(self) -> OuterGradient: ...

    def on_whole_data(self, insist: bool = False) -> OuterGradient:
        """Average over a pass of the outer data, or use the next batch if the data has no end.

        With `insist`, a loader without a length is trusted to end, and is not counted.
        """

    def latest_examples(self) -> int:
        """Return the last batch's size, if it is from a pass whose batches may differ in size."""

    def on_batch(self, index: int) -> OuterGradient: ...

    def shares(self) -> Sequence[float] | None:
        """Return each batch's share of the examples, if the data is a list of several batches."""
