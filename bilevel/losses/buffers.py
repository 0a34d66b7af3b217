"""The modules' buffers, such as BatchNorm statistics, which each loss call passes to the next."""

from typing import NamedTuple

from bilevel.trees.structure import are_equal
from solvers.vectors import Tensors


class Buffers(NamedTuple):
    """The buffers of the modules in params, and of those in hyper."""

    params: Tensors
    hyper: Tensors

    def sharing_with(self, old: "Buffers") -> "Buffers":
        """Reuse each unchanged tensor of `old`, so that a long unroll holds it only once."""
        return Buffers(
            *(
                [a if are_equal(a, b) else b for a, b in zip(before, after, strict=True)]
                for before, after in zip(old, self, strict=True)
            )
        )

    def not_shared_with(self, old: "Buffers") -> list[int]:
        """Return the indices of the buffers that are other objects than those in `old`."""
        pairs = zip((*old.params, *old.hyper), (*self.params, *self.hyper), strict=True)
        return [index for index, (a, b) in enumerate(pairs) if a is not b]
