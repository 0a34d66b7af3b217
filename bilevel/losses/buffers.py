"""The buffers of params and of hyper, as one call leaves them to the next."""

from typing import NamedTuple

from bilevel.trees.structure import are_equal
from solvers.vectors import Tensors


class Buffers(NamedTuple):
    params: Tensors
    hyper: Tensors

    def sharing_with(self, old: "Buffers") -> "Buffers":
        """So that a long unroll does not hold one copy of every constant buffer for each step."""
        return Buffers(
            *(
                [a if are_equal(a, b) else b for a, b in zip(before, after, strict=True)]
                for before, after in zip(old, self, strict=True)
            )
        )

    def not_shared_with(self, old: "Buffers") -> list[int]:
        pairs = zip((*old.params, *old.hyper), (*self.params, *self.hyper), strict=True)
        return [index for index, (a, b) in enumerate(pairs) if a is not b]
