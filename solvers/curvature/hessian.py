"""The inner level's own second derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solvers.compiling.tracing.recorder import Later
from solvers.derivatives.autodiff import backward, vjp
from solvers.derivatives.objective import Gradient, Objective
from solvers.vectors import Gradients, Tensors


class Move(NamedTuple):
    """A stretch of a solver's loop with no decision in it, which can be compiled as one."""

    function: Callable[..., Sequence[Any]]
    """From the curvature, vectors and numbers to vectors and numbers. It may change the
    vectors that it gets, and the caller goes on with those that it returns."""
    vectors: int
    numbers: int
    products: int = 1
    with_hyper: bool = False
    """Whether tensors like hyper's follow the vectors, as it takes the mixed derivative too."""


@dataclass(frozen=True)
class Linearization:
    """The inner gradient at a point, and products with its derivatives there."""

    first: Gradient
    product: Callable[[Tensor], Tensor]
    mixed: Callable[[Tensor], Gradients]
    both: Callable[[Tensor], tuple[Tensor, Gradients]] | None = None
    """The two at once, where that is cheaper than one after the other."""
    warning: str = ""
    moves: Mapping[Move, Callable[..., Sequence[Any]]] = field(default_factory=dict)
    """Those that are compiled. Each takes the damping in place of the curvature."""


Linearize = Callable[[Objective, Tensor, Tensors], Linearization]


def hessian(
    objective: Objective, params: Tensor, hyper: Tensors, moves: tuple[Move, ...] = ()
) -> Linearization:
    """The gradient's graph is built once, and serves every product."""
    if objective.compiler and (compiled := _compiled(objective, params, hyper, moves)):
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

    return Linearization(
        Gradient(gradient.detach(), used, loss),
        product,
        lambda vector: vjp([gradient], hyper, [vector]),
        both,
    )


def _compiled(
    objective: Objective, params: Tensor, hyper: Tensors, moves: tuple[Move, ...]
) -> Linearization | None:
    found = objective.compiled(("hessian", moves), partial(_stages, moves), params, hyper)
    if found is None or not math.isfinite(found[2]):
        return None
    gradient, used, loss, product, both, mixed, *later = found
    return Linearization(
        Gradient(gradient, used, loss),
        lambda vector: product(vector)[0],
        mixed,
        lambda vector: ((parts := both(vector))[0], parts[1:]),
        moves=dict(zip(moves, later, strict=True)),
    )


class _Recorded:
    """As much of a `Curvature` as a move may use."""

    def __init__(self, linear: Linearization, damping: float) -> None:
        self._product, self._damping = linear.product, damping
        self.undamped_and_mixed, self.gradient = linear.both, linear.first.vector

    def __call__(self, vector: Tensor) -> Tensor:
        return self._product(vector).add(vector, alpha=self._damping)


def _stages(moves: tuple[Move, ...], objective: Objective, params: Tensor, hyper: Tensors) -> Any:
    linear = hessian(objective, params, hyper)

    def both(vector: Tensor) -> Gradients:
        assert linear.both is not None
        image, mixed = linear.both(vector)
        return [image, *mixed]

    def later(move: Move) -> Later:
        tensors = [*[params] * move.vectors, *(hyper if move.with_hyper else ())]
        return Later(
            lambda damping, *given: move.function(_Recorded(linear, damping), *given),
            [0.5, *tensors, *[0.5] * move.numbers],
        )

    functions = (lambda vector: [linear.product(vector)], both, linear.mixed)
    return [*linear.first, *(Later(each, [params]) for each in functions), *map(later, moves)]


def plus_decay(image: Tensor | None, vector: Tensor, decay: float, used: Tensor | None) -> Tensor:
    """A product, with the part that the optimiser's L2 term adds to it."""
    image = torch.zeros_like(vector) if image is None else image
    return image.add(vector if used is None else vector * used, alpha=decay) if decay else image
