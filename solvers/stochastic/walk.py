"""One outer step's steps on v."""

from collections.abc import Callable
from typing import NamedTuple, Self

from torch import Tensor

from solvers.curvature.products import Curvature
from solvers.curvature.spectrum import Spectrum, checked_norm
from solvers.vectors import Gradients, add, norm


class Terms(NamedTuple):
    """Unbiased estimates, from one batch, of H·v, of vᵀ·∂²inner/∂params∂hyper and of ∇inner."""

    product: Tensor
    mixed: Gradients
    gradient: Tensor
    gain: float
    """‖H·v‖ / ‖v‖ on that batch."""

    @classmethod
    def of(cls, curvature: Curvature, v: Tensor) -> Self:
        product, mixed = curvature.undamped_and_mixed(v)
        return cls(product, mixed, curvature.gradient, checked_norm(product) / (norm(v) or 1.0))


class Walk:
    """Moves v towards the solution of (H + damping)·v = target, and averages what it sees."""

    def __init__(
        self,
        v: Tensor,
        target: Tensor,
        spectrum: Spectrum,
        damping: float,
        step_for: Callable[[float], float],
        unaveraged: int,
    ) -> None:
        self.v, self.target, self.spectrum, self.damping = v, target, spectrum, damping
        self.radius, self.step, self.count, self.diverged = spectrum.radius, 0.0, 0, False
        self._step_for, self._unaveraged = step_for, unaveraged
        self._sums: Gradients = []

    def take(self, terms: Terms) -> None:
        if self.diverged:
            return
        self.radius = max(self.radius, terms.gain)  # an unstable direction soon shows in the gain
        self.step, self.count = self._step_for(self.radius + self.damping or 1.0), self.count + 1
        residual = self.target - terms.product
        if self.damping:
            residual.sub_(self.v, alpha=self.damping)
        self.v = self.v.add(residual, alpha=self.step)
        self.diverged = self.step * (terms.gain + self.damping) > 2
        if self.diverged:
            self._unaveraged = min(self._unaveraged, self.count - 1)
        if self.count > self._unaveraged:
            seen = [residual, terms.gradient, *terms.mixed]
            self._sums = add(self._sums, seen) if self._sums else seen

    def means(self) -> tuple[float, Tensor, Gradients]:
        """The relative residual, the inner gradient and the hypergradient through params."""
        count, (residual, gradient, *mixed) = self.count - self._unaveraged, self._sums
        assert residual is not None
        assert gradient is not None
        grad = [None if part is None else part / -count for part in mixed]
        return norm(residual) / count / (norm(self.target) or 1.0), gradient / count, grad
