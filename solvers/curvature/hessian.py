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
    """From the damped product, vectors and numbers to vectors and numbers. It may change the
    vectors that it gets, and the caller goes on with those that it returns."""
    vectors: int
    numbers: int
    products: int = 1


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
    """Those that are compiled. Each takes the damping in place of the product."""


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
    if found is None or not math.isfinite(loss := float(found[2])):
        return None
    gradient, used, _, product, both, mixed, *later = found
    return Linearization(
        Gradient(gradient, used, loss),
        lambda vector: product(vector)[0],
        mixed,
        lambda vector: ((parts := both(vector))[0], parts[1:]),
        moves=dict(zip(moves, later, strict=True)),
    )


def _stages(moves: tuple[Move, ...], objective: Objective, params: Tensor, hyper: Tensors) -> Any:
    linear = hessian(objective, params, hyper)

    def both(vector: Tensor) -> Gradients:
        assert linear.both is not None
        image, mixed = linear.both(vector)
        return [image, *mixed]

    def damped(move: Move, damping: float, *given: Any) -> Sequence[Any]:
        return move.function(lambda v: linear.product(v).add(v, alpha=damping), *given)

    return [
        *linear.first,
        Later(lambda vector: [linear.product(vector)], [params]),
        Later(both, [params]),
        Later(linear.mixed, [params]),
        *(
            Later(partial(damped, m), [0.5, *[params] * m.vectors, *[0.5] * m.numbers])
            for m in moves
        ),
    ]


def plus_decay(image: Tensor | None, vector: Tensor, decay: float, used: Tensor | None) -> Tensor:
    """A product, with the part that the optimiser's L2 term adds to it."""
    image = torch.zeros_like(vector) if image is None else image
    return image.add(vector if used is None else vector * used, alpha=decay) if decay else image
