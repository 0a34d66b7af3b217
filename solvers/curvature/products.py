"""The inner problem linearised at a point."""

from collections.abc import Callable

import torch
from torch import Tensor

from solvers.derivatives.autodiff import backward, vjp
from solvers.derivatives.objective import Objective
from solvers.vectors import Gradients, Tensors, norm


class Curvature:
    """Call it with a vector to get (H + damping·I)·vector.

    H is the inner Hessian. For an update or a fixed-point map it is the transposed Jacobian,
    which need not be symmetric. The gradient's graph is built once and serves every product.
    """

    def __init__(
        self, objective: Objective, params: Tensor, hyper: Tensors, damping: float = 0.0
    ) -> None:
        self.params = params.detach()
        """The point of the linearisation, as one vector."""
        self.damping = damping
        """The solver's `damping`."""
        self.symmetric = objective.kind == "loss"
        """Whether H is a Hessian."""
        self.precision = objective.layout.precision
        """The dtype whose rounding limits the products."""
        self.products = 0
        """How many products have been taken."""
        self.gain = 0.0
        """‖H·vector‖ / ‖vector‖ in the first product."""
        self.warning = ""
        """Something to warn of that does not affect the products."""
        self._hyper = hyper
        self._linearize(objective)

    def __call__(self, vector: Tensor) -> Tensor:
        """(H + damping·I)·vector."""
        product = self.undamped(vector)
        if not self.damping:
            return product
        # Fresh memory is the main cost of a large vector, but autograd may hand back a view.
        own = product._base is None and product is not vector
        return torch.add(product, vector, alpha=self.damping, out=product if own else None)

    def undamped(self, vector: Tensor) -> Tensor:
        """H·vector."""
        image = self._product(vector)
        if not self.products:
            self.gain = norm(image) / (norm(vector) or 1.0)
        self.products += 1
        return image

    def restrict(self, vector: Tensor) -> Tensor:
        """Zero the entries of params that the inner level does not use, and so never moves."""
        return vector if self._used is None else vector * self._used

    def mixed(self, vector: Tensor) -> Gradients:
        """vectorᵀ · ∂²inner/∂params∂hyper."""
        return self._mixed(vector)

    def _linearize(self, objective: Objective) -> None:
        params, hyper = self.params.detach().requires_grad_(), self._hyper
        gradient, self._used, _ = objective.differentiable_gradient(params, hyper)
        curved = gradient.requires_grad

        def product(vector: Tensor) -> Tensor:
            image = backward((gradient,), (vector,), (params,))[0] if curved else None
            return torch.zeros_like(vector) if image is None else image

        self.gradient = gradient.detach()
        """The inner gradient at `params`."""
        self._product: Callable[[Tensor], Tensor] = product
        self._mixed: Callable[[Tensor], Gradients] = lambda v: vjp([gradient], hyper, [v])
