"""One outer step's steps on v."""

from collections.abc import Callable
from typing import NamedTuple, Self

from torch import Tensor

from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.stochastic.pace import Sizes
from solvers.vectors import Gradients, add, norm, scaled


class Terms(NamedTuple):
    """Unbiased estimates, from one batch, of H·v, of vᵀ·∂²inner/∂params∂hyper and of ∇inner."""

    product: Tensor
    mixed: Gradients
    gradient: Tensor
    gain: float
    """‖H·v‖ / ‖v‖ on that batch."""
    examples: int = 1
    warning: str = ""

    @classmethod
    def of(cls, curvature: Curvature, v: Tensor) -> Self:
        product, mixed = curvature.undamped_and_mixed(v)
        gain = checked_norm(product) / (norm(v) or 1.0)
        return cls(
            product, mixed, curvature.gradient, gain, curvature.examples(), curvature.warning
        )


class Walk:
    """Moves v towards the solution of (H + damping)·v = target, and averages what it sees."""

    def __init__(
        self,
        v: Tensor,
        target: Tensor,
        spectrum: Spectrum,
        damping: float,
        step_for: Callable[[float], float],
        sizes: Sizes,
        unaveraged: int,
    ) -> None:
        self.v, self.target, self.spectrum, self.damping = v, target, spectrum, damping
        self.radius, self.step, self.count, self.diverged = spectrum.radius, 0.0, 0, False
        self.warning = ""
        self._step_for, self.sizes, self._unaveraged = step_for, sizes, unaveraged
        self._sums: Gradients = []

    def take(self, terms: Terms) -> None:
        if self.diverged:
            return
        share, weight = self.sizes.weigh(terms.examples)
        gain, self.warning = share * terms.gain, self.warning or terms.warning
        self.radius = max(self.radius, gain)  # an unstable direction soon shows in the gain
        self.step, self.count = self._step_for(self.radius + self.damping or 1.0), self.count + 1
        residual = self.target - terms.product
        if self.damping:
            residual.sub_(self.v, alpha=self.damping)
        self.v = self.v.add(residual, alpha=share * self.step)
        self.diverged = self.step * (gain + self.damping) > 2
        if self.diverged:
            self._unaveraged = min(self._unaveraged, self.count - 1)
        if self.count > self._unaveraged:
            seen = scaled([residual, terms.gradient, *terms.mixed], weight)
            self._sums = add(self._sums, seen) if self._sums else seen

    def means(self) -> tuple[float, Tensor, Gradients]:
        """The relative residual, the inner gradient and the hypergradient through params."""
        count, (residual, gradient, *mixed) = self.count - self._unaveraged, self._sums
        assert residual is not None
        assert gradient is not None
        grad = [None if part is None else part / -count for part in mixed]
        return norm(residual) / count / (norm(self.target) or 1.0), gradient / count, grad
