"""The inner problem linearised at a point."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from solvers.curvature.hessian import Linearization, Linearize, LoopBody, hessian, plus_decay
from solvers.derivatives.objective import Objective
from solvers.derivatives.streamed import Streamed
from solvers.torch_private import may_be_view
from solvers.vectors import Gradients, Tensors, norm


class Curvature:
    """Call it with a vector to get (H + damping·I)·vector.

    H is the inner Hessian, or what the solver's `curvature` or the problem's `curvature_loss`
    puts in its place. For an update or a fixed-point map it is the transposed Jacobian, which need
    not be symmetric.
    """

    def __init__(
        self,
        objective: Objective,
        params: Tensor,
        hyper: Tensors,
        damping: float = 0.0,
        linearize: Linearize = hessian,
    ) -> None:
        self.params = params.detach()
        self.damping = damping
        self.symmetric = objective.kind == "loss" or objective.curvature_loss is not None
        self.precision = objective.layout.precision
        self.examples = objective.examples
        self.products = 0
        self.gain = 0.0
        """The ratio ‖H·vector‖ / ‖vector‖ in the first product."""
        self._warnings: list[str] = []
        self._kept: dict[str, Any] = {}
        if objective.curvature_loss is None:
            self._linear = self._linearized(objective, hyper, linearize)
        else:
            product = self._linearized(objective.curved, hyper, linearize).product
            own = self._linearized(objective, hyper, hessian)
            self._linear = replace(own, product=product, both=None, loop_bodies={})
        self.first_derivative = self._linear.first
        self.gradient = self.first_derivative.vector

    def __call__(self, vector: Tensor) -> Tensor:
        product = self.undamped(vector)
        if not self.damping:
            return product
        # Allocation is the main cost for a large vector, so write in place unless it is shared.
        own = product is not vector and not may_be_view(product)
        return torch.add(product, vector, alpha=self.damping, out=product if own else None)

    def undamped(self, vector: Tensor) -> Tensor:
        """Return H·vector, without the damping."""
        image = self._linear.product(vector)
        if not self.products:
            self.gain = norm(image) / (norm(vector) or 1.0)
        self.products += 1
        return image

    def advance(self, body: LoopBody, *given: Tensor | float) -> Sequence[Any]:
        """Run a loop body on this curvature, as one compiled call if it has been compiled."""
        compiled = self._linear.loop_bodies.get(body)
        measures_gain = not (self.products or body.with_hyper)
        if compiled is None or measures_gain:
            return body.function(self, *given)
        self.products += body.products
        return compiled(self.damping, *given)

    def restrict(self, vector: Tensor) -> Tensor:
        """Zero the entries of params that the inner loss does not use, and so never moves."""
        used = self.first_derivative.used
        return vector if used is None else vector * used

    def mixed(self, vector: Tensor) -> Gradients:
        """Return the mixed derivative vectorᵀ · ∂²inner/∂params∂hyper."""
        return self._linear.mixed(vector)

    def undamped_and_mixed(self, vector: Tensor) -> tuple[Tensor, Gradients]:
        """Return `undamped(vector)` and `mixed(vector)`, for little more than the cost of one."""
        if self._linear.both is None:
            return self.undamped(vector), self.mixed(vector)
        self.products += 1
        return self._linear.both(vector)

    def keep(self, name: str, make: Callable[[], Any]) -> Any:
        """Cache the result of `make` under a name, for all the right-hand sides at this point."""
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    @property
    def warning(self) -> str:
        """A warning for the user that does not affect the products."""
        return self._warnings[0] if self._warnings else ""

    def _linearized(
        self, objective: Objective, hyper: Tensors, linearize: Linearize
    ) -> Linearization:
        params, warnings = self.params, self._warnings  # capturing self would make a cycle

        def on_batch(batch: Objective) -> Linearization:
            linear = linearize(batch, params, hyper)
            if linear.warning and not warnings:
                warnings.append(linear.warning)
            return linear

        if not isinstance(objective, Streamed):
            return on_batch(objective)
        first = objective.gradient(params, hyper)

        def product(vector: Tensor) -> Tensor:
            (image,) = objective.mean(lambda b: [on_batch(b).product(vector)], "curvature product")
            return plus_decay(image, vector, objective.weight_decay, first.used)

        def mixed(vector: Tensor) -> Gradients:
            return objective.mean(lambda batch: on_batch(batch).mixed(vector), "mixed derivative")

        return Linearization(first, product, mixed)
