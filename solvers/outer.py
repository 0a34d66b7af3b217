"""The outer level as solvers see it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from solvers.vectors import Gradients


class OuterGradient(NamedTuple):
    cotangent: Tensor
    """∂outer/∂params."""
    direct: Gradients
    """∂outer/∂hyper."""
    loss: float
    metrics: dict[str, float]


class OuterLevel(Protocol):
    """The outer loss at the inner solution."""

    def on_next_batch(self) -> OuterGradient: ...

    def on_whole_data(self, insist: bool = False) -> OuterGradient:
        """On the next batch, if the data has no end. To insist is to look much further for one."""

    def latest_examples(self) -> int:
        """The size of the last batch, if it was one of a pass whose batches may differ in size."""

    def on_batch(self, index: int) -> OuterGradient: ...

    def shares(self) -> Sequence[float] | None:
        """Each batch's share of the examples, if there is a list of several to pick from."""
