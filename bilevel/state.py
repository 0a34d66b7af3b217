"""The state that one outer step hands to the next."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from bilevel.trees.structure import are_equal
from solvers.inner.optimizers import Moments
from solvers.inner.problem import Memory
from solvers.vectors import Tensors


class Buffers(NamedTuple):
    """The buffers, such as BatchNorm statistics, of the modules in params and in hyper."""

    params: Tensors
    hyper: Tensors

    def cloned(self) -> "Buffers":
        return Buffers(*([buffer.clone() for buffer in group] for group in self))

    def sharing_with(self, old: "Buffers") -> "Buffers":
        """Reuse each unchanged tensor of `old`, so that a long unroll holds it only once."""
        groups = (zip(before, after, strict=True) for before, after in zip(old, self, strict=True))
        return Buffers(*([a if are_equal(a, b) else b for a, b in pairs] for pairs in groups))

    def not_shared_with(self, old: "Buffers") -> list[int]:
        """Return the indices of the buffers that are other objects than those in `old`."""
        pairs = zip((*old.params, *old.hyper), (*self.params, *self.hyper), strict=True)
        return [index for index, (a, b) in enumerate(pairs) if a is not b]


@dataclass
class State:
    """Params, hyper and the inner solve's state. Its tensors are replaced, never written to."""

    params: Tensor
    """All of params, flattened into one vector."""
    hyper: list[Tensor]
    """The tensors of hyper, as leaves that require grad."""
    buffers: Buffers
    moments: Moments = field(default_factory=dict)
    memory: Memory = field(default_factory=dict)
    """What the solver carries between outer steps, such as a warm start."""
    stride: int = 1
    """A stride above 1 shortens the inner run to one step for every `stride` of the problem's."""

    def copy(self) -> "State":
        return replace(self, memory=dict(self.memory))
