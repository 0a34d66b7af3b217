"""What one outer step hands to the next."""

from dataclasses import dataclass, field

from torch import Tensor

from bilevel.losses.loss import Buffers
from solvers.inner.optimizers import Moments
from solvers.inner.problem import Memory


@dataclass
class State:
    """Its tensors are replaced, never changed."""

    params: Tensor
    """As one vector."""
    hyper: list[Tensor]
    """Leaves that require grad."""
    buffers: Buffers
    moments: Moments = field(default_factory=dict)
    memory: Memory = field(default_factory=dict)
    stride: int = 1
    """Above 1, a short run stands in for the problem's, with one step for every so many."""

    def copy(self) -> "State":
        return State(
            self.params, self.hyper, self.buffers, self.moments, dict(self.memory), self.stride
        )
