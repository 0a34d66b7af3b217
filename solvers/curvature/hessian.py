"""The inner level's own second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from solvers.derivatives.autodiff import backward, vjp
from solvers.derivatives.objective import Gradient, Objective
from solvers.vectors import Gradients, Tensors


@dataclass(frozen=True)
class Linearization:
    """The inner gradient at a point, and products with its derivatives there."""

    first: Gradient
    product: Callable[[Tensor], Tensor]
    mixed: Callable[[Tensor], Gradients]
    both: Callable[[Tensor], tuple[Tensor, Gradients]] | None = None
    """The two at once, where that is cheaper than one after the other."""
    warning: str = ""


Linearize = Callable[[Objective, Tensor, Tensors], Linearization]


def hessian(objective: Objective, params: Tensor, hyper: Tensors) -> Linearization:
    """The gradient's graph is built once, and serves every product."""
    params = params.detach().requires_grad_()
    gradient, used, loss = objective.differentiable_gradient(params, hyper)
    curved = gradient.requires_grad

    def product(vector: Tensor) -> Tensor:
        image = backward((gradient,), (vector,), (params,))[0] if curved else None
        return torch.zeros_like(vector) if image is None else image

    def both(vector: Tensor) -> tuple[Tensor, Gradients]:
        image, *mixed = vjp([gradient], [params, *hyper], [vector])
        return torch.zeros_like(vector) if image is None else image, mixed

    return Linearization(
        Gradient(gradient.detach(), used, loss),
        product,
        lambda vector: vjp([gradient], hyper, [vector]),
        both,
    )


def plus_decay(image: Tensor | None, vector: Tensor, decay: float, used: Tensor | None) -> Tensor:
    """A product, with the part that the optimiser's L2 term adds to it."""
    image = torch.zeros_like(vector) if image is None else image
    return image.add(vector if used is None else vector * used, alpha=decay) if decay else image
