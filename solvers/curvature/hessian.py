"""Products with the inner Hessian and the mixed derivative, in eager or compiled form."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solvers.derivatives.autodiff import backward, vjp
from solvers.derivatives.objective import Gradient, Objective
from solvers.traceable import Later
from solvers.vectors import Gradients, Tensors


class LoopBody(NamedTuple):
    """A part of a solver's loop that has no branch, and so can be compiled as one call."""

    function: Callable[..., Sequence[Any]]
    """Maps the curvature, vectors and numbers to vectors and numbers. It may change its vectors in
    place, so the caller must go on with the returned vectors."""
    vectors: int
    numbers: int
    products: int = 1
    with_hyper: bool = False
    """Whether it takes the mixed derivative, and so tensors like hyper after its vectors."""


@dataclass(frozen=True)
class Linearization:
    """The inner gradient at a point, and products with its derivatives there."""

    first: Gradient
    product: Callable[[Tensor], Tensor]
    mixed: Callable[[Tensor], Gradients]
    both: Callable[[Tensor], tuple[Tensor, Gradients]] | None = None
    """Computes `product` and `mixed` together, where that is cheaper than one after the other."""
    warning: str = ""
    loop_bodies: Mapping[LoopBody, Callable[..., Sequence[Any]]] = field(default_factory=dict)
    """The compiled loop bodies. Each takes the damping in place of the curvature."""


Linearize = Callable[[Objective, Tensor, Tensors], Linearization]


def hessian(
    objective: Objective, params: Tensor, hyper: Tensors, loop_bodies: tuple[LoopBody, ...] = ()
) -> Linearization:
    """Linearise the gradient. Its graph is built once, and serves every product."""
    if objective.compiler and (compiled := _compiled(objective, params, hyper, loop_bodies)):
        return compiled
    params = params.detach().requires_grad_()
    gradient, used, loss = objective.differentiable_gradient(params, hyper)
    curved = gradient.requires_grad

    def product(vector: Tensor) -> Tensor:
        image = backward((gradient,), (vector,), (params,))[0] if curved else None
        return torch.zeros_like(vector) if image is None else image

    def both(vector: Tensor) -> tuple[Tensor, Gradients]:
        image, *mixed = vjp([gradient], [params, *hyper], [vector])
        return torch.zeros_like(vector) if image is None else image, mixed

    first = Gradient(gradient.detach(), used, loss)
    return Linearization(first, product, lambda vector: vjp([gradient], hyper, [vector]), both)


def _compiled(
    objective: Objective, params: Tensor, hyper: Tensors, loop_bodies: tuple[LoopBody, ...]
) -> Linearization | None:
    routine = partial(_stages, loop_bodies)
    found = objective.compiled(("hessian", loop_bodies), routine, params, hyper)
    if found is None or not math.isfinite(found[2]):
        return None
    gradient, used, loss, product, both, mixed, *later = found
    return Linearization(
        Gradient(gradient, used, loss),
        lambda vector: product(vector)[0],
        mixed,
        lambda vector: ((parts := both(vector))[0], parts[1:]),
        loop_bodies=dict(zip(loop_bodies, later, strict=True)),
    )


class _Recorded:
    """The part of `Curvature` that a loop body may use while it is recorded."""

    def __init__(self, linear: Linearization, damping: float) -> None:
        self._product, self._damping = linear.product, damping
        self.undamped_and_mixed, self.gradient = linear.both, linear.first.vector

    def __call__(self, vector: Tensor) -> Tensor:
        return self._product(vector).add(vector, alpha=self._damping)


def _stages(
    loop_bodies: tuple[LoopBody, ...], objective: Objective, params: Tensor, hyper: Tensors
) -> Any:
    linear = hessian(objective, params, hyper)

    def both(vector: Tensor) -> Gradients:
        assert linear.both is not None
        image, mixed = linear.both(vector)
        return [image, *mixed]

    def later(body: LoopBody) -> Later:
        tensors = [*[params] * body.vectors, *(hyper if body.with_hyper else ())]
        return Later(
            lambda damping, *given: body.function(_Recorded(linear, damping), *given),
            [0.5, *tensors, *[0.5] * body.numbers],
        )

    functions = (lambda vector: [linear.product(vector)], both, linear.mixed)
    return [*linear.first, *(Later(each, [params]) for each in functions), *map(later, loop_bodies)]


def plus_decay(image: Tensor | None, vector: Tensor, decay: float, used: Tensor | None) -> Tensor:
    """Add the optimiser's L2 term to a product with the curvature."""
    image = torch.zeros_like(vector) if image is None else image
    return image.add(vector if used is None else vector * used, alpha=decay) if decay else image
