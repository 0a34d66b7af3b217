"""One outer step's steps on v."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from solvers.curvature.hessian import Move
from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.inner.rules import is_on
from solvers.stochastic.pace import Sizes
from solvers.vectors import Gradients, Tensors, dot, norm


class Terms(NamedTuple):
    """Unbiased estimates, from one batch, of H·v, of vᵀ·∂²inner/∂params∂hyper and of ∇inner."""

    product: Tensor
    mixed: Gradients
    gradient: Tensor
    gain: float
    """‖H·v‖ / ‖v‖ on the batch."""
    examples: int = 1
    warning: str = ""

    @classmethod
    def of(cls, curvature: Curvature, v: Tensor) -> Self:
        product, mixed = curvature.undamped_and_mixed(v)
        gain = checked_norm(product) / (norm(v) or 1.0)
        return cls(
            product, mixed, curvature.gradient, gain, curvature.examples(), curvature.warning
        )


def _gather(
    seen: Sequence[Any], v: Tensor, target: Tensor, sums: Tensors, damping: float, weight: float
) -> Gradients:
    """Return the residual, and add it, the gradient and the mixed terms to their sums."""
    product, *others = seen
    residual = target - product
    if is_on(damping):
        residual.sub_(v, alpha=damping)
    pairs = zip(sums, (residual, *others), strict=True)
    return residual, *(None if part is None else s.add_(part, alpha=weight) for s, part in pairs)


def _visit(curvature: Any, v: Tensor, residual: Tensor, target: Tensor, *rest: Any) -> Any:
    """Apply the previous batch's step, whose length is only now known, then evaluate this batch."""
    *sums, length, damping, weight = rest
    v = v.add(residual, alpha=length)
    product, mixed = curvature.undamped_and_mixed(v)
    gathered = _gather([product, curvature.gradient, *mixed], v, target, sums, damping, weight)
    return v, product, dot(v, v), dot(product, product), *gathered


VISIT = Move(_visit, vectors=5, numbers=3, with_hyper=True)


class Walk:
    """The steps of one outer step towards (H + damping)·v = target, and the means of their
    terms."""

    def __init__(
        self,
        v: Tensor,
        target: Tensor,
        hyper: Tensors,
        spectrum: Spectrum,
        damping: float,
        step_for: Callable[[float], float],
        sizes: Sizes,
        unaveraged: int,
    ) -> None:
        self.target, self.spectrum, self.damping = target, spectrum, damping
        self.radius, self.step, self.count, self.diverged = spectrum.radius, 0.0, 0, False
        self.warning = ""
        self._step_for, self.sizes, self._unaveraged = step_for, sizes, unaveraged
        self._v, self._residual, self._length = v, target, 0.0
        self._sums: list[Tensor] = [target, target, *hyper]
        """Sums of the residuals, gradients and mixed terms. Before any step they give shapes."""
        self._reached: set[int] = set()

    @property
    def v(self) -> Tensor:
        if self._length:
            self._v, self._length = self._v.add(self._residual, alpha=self._length), 0.0
        return self._v

    def visit(self, curvature: Curvature) -> None:
        """Take one step with a batch's own terms, in a form that compiles as one call."""
        if self.diverged:
            return
        share, weight = self._begin(curvature.examples(), curvature.warning)
        vectors = self._v, self._residual, self.target, *self._sums
        self._v, product, v_squared, squared, *gathered = curvature.advance(
            VISIT, *vectors, self._length, self.damping, weight
        )
        gain = checked_norm(product, squared) / (norm(self._v, v_squared) or 1.0)
        self._end(gathered, share, gain)

    def take(self, terms: Terms) -> None:
        """Take one step with terms that were evaluated at the current `v`."""
        if self.diverged:
            return
        share, weight = self._begin(terms.examples, terms.warning)
        seen = terms.product, terms.gradient, *terms.mixed
        gathered = _gather(seen, self.v, self.target, self._sums, self.damping, weight)
        self._end(gathered, share, terms.gain)

    def _begin(self, examples: int, warning: str) -> tuple[float, float]:
        self.warning = self.warning or warning
        if self.count <= self._unaveraged:
            self._sums, self._reached = list(map(torch.zeros_like, self._sums)), set()
        return self.sizes.weigh(examples)

    def _end(self, gathered: Any, share: float, gain: float) -> None:
        self._residual, *sums = gathered
        for index, total in enumerate(sums):
            if total is not None:
                self._sums[index] = total
                self._reached.add(index)
        gain *= share
        self.radius = max(self.radius, gain)  # an unstable direction soon shows in the gain
        self.step, self.count = self._step_for(self.radius + self.damping or 1.0), self.count + 1
        self._length = share * self.step
        self.diverged = self.step * (gain + self.damping) > 2
        if self.diverged:
            self._unaveraged = min(self._unaveraged, self.count - 1)

    def means(self) -> tuple[float, Tensor, Gradients]:
        """Return the mean relative residual, inner gradient and hypergradient through params."""
        count, (residual, gradient, *mixed) = self.count - self._unaveraged, self._sums
        grad = [part / -count if at in self._reached else None for at, part in enumerate(mixed, 2)]
        return norm(residual) / count / (norm(self.target) or 1.0), gradient / count, grad
