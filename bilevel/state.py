"""The state that one outer step hands to the next."""

from dataclasses import dataclass, field

from torch import Tensor

from bilevel.losses.loss import Buffers
from solvers.inner.optimizers import Moments
from solvers.inner.problem import Memory


@dataclass
class State:
    """Params, hyper and what the inner solve carries. Tensors are replaced, never changed."""

    params: Tensor
    """All of params, flattened into one vector."""
    hyper: list[Tensor]
    """The tensors of hyper, as leaves that require grad."""
    buffers: Buffers
    moments: Moments = field(default_factory=dict)
    """The inner optimiser's state."""
    memory: Memory = field(default_factory=dict)
    """What the solver carries between outer steps, such as a warm start."""
    stride: int = 1
    """Above 1, the inner run is shortened to one step for every `stride` of the problem's."""

    def copy(self) -> "State":
        return State(
            self.params, self.hyper, self.buffers, self.moments, dict(self.memory), self.stride
        )
