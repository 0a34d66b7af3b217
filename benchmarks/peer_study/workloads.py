"""The problems that every contender gets."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

import bilevel

Split = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class PeerWorkload:
    name: str
    problem: bilevel.Problem
    """Its losses take no batch, and its params and hyper are lists of leaves, or modules."""
    neumann_step: float
    data: tuple[Split, Split] | None = None
    """For a classifier, the training and validation data, so that JAX can restate it."""


def tensors_of(tree: Any) -> list[Tensor]:
    """Return the trainable tensors of a list, a module, or a gradient's dict."""
    if isinstance(tree, nn.Module):
        return [parameter for parameter in tree.parameters() if parameter.requires_grad]
    return list(tree.values() if isinstance(tree, dict) else tree)


@functools.cache
def digits(seed: int = 0) -> tuple[Split, Split, Split]:
    """Split scikit-learn's digits into 1,000 rows to train on, 400 to validate and 397 to test."""
    pixels, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    train, validation, test = (
        (pixels[at].float() / 16, labels[at]) for at in order.split([1000, 400, 397])
    )
    return train, validation, test


def logits(layers: Sequence[Tensor], x: Tensor) -> Tensor:
    for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        x = torch.tanh(F.linear(x, weight, bias))
    return F.linear(x, layers[-2], layers[-1])


def plain_loss(params: Sequence[Tensor], hyper: Sequence[Tensor], batch: Split) -> Tensor:
    return F.cross_entropy(logits(params, batch[0]), batch[1])


def decayed_loss(params: Sequence[Tensor], hyper: Sequence[Tensor], batch: Split) -> Tensor:
    decay = sum((h.exp() * p * p).sum() for p, h in zip(params, hyper, strict=True))
    return plain_loss(params, hyper, batch) + decay / 2


def per_weight_decay(name: str, rows: int, hidden: Sequence[int] = ()) -> PeerWorkload:
    """Make a classifier of digits at its initial weights, with a log decay for every weight."""
    (x, y), (x_val, y_val), _ = digits()
    x, y, x_val, y_val = x[:rows], y[:rows], x_val[:rows], y_val[:rows]
    generator, widths = torch.Generator().manual_seed(0), [64, *hidden, 10]
    params = []
    for fan_in, fan_out in itertools.pairwise(widths):
        weight = torch.randn(fan_out, fan_in, generator=generator) / fan_in**0.5
        params += [weight.requires_grad_(), torch.zeros(fan_out, requires_grad=True)]

    def inner(params: Sequence[Tensor], hyper: Sequence[Tensor]) -> Tensor:
        return decayed_loss(params, hyper, (x, y))

    def outer(params: Sequence[Tensor], hyper: Sequence[Tensor]) -> Tensor:
        return plain_loss(params, hyper, (x_val, y_val))

    hyper = [torch.full_like(tensor, -4.0, requires_grad=True) for tensor in params]
    problem = bilevel.Problem(inner, outer, params, hyper)
    return PeerWorkload(name, problem, 0.1, ((x, y), (x_val, y_val)))


def classifiers() -> list[PeerWorkload]:
    return [
        per_weight_decay("logistic, 100 rows", 100),
        per_weight_decay("logistic, 1,000 rows", 1000),
        per_weight_decay("MLP, 256 units", 1000, [256]),
    ]


def ill_conditioned(features: int = 500) -> PeerWorkload:
    """Make a ridge regression from random Fourier features of the digits to their parity.

    It is in float64, has a small decay for every feature, and is solved in closed form.
    """
    generator = torch.Generator().manual_seed(0)
    frequencies = torch.randn(64, features, generator=generator, dtype=torch.float64) / 4
    phases = torch.rand(features, generator=generator, dtype=torch.float64) * 2 * torch.pi
    (x, y), (x_val, y_val) = (
        ((pixels.double() @ frequencies + phases).cos() * (2 / features) ** 0.5, labels % 2 - 0.5)
        for pixels, labels in digits()[:2]
    )
    gram, moment = x.T @ x / len(x), x.T @ y.double() / len(x)
    problem = bilevel.Problem(
        inner=lambda p, h: ((x @ p[0] - y).square().mean() + (h[0].exp() * p[0] ** 2).sum()) / 2,
        outer=lambda p, h: (x_val @ p[0] - y_val).square().mean(),
        params=[torch.zeros(features, dtype=torch.float64)],
        hyper=[torch.full((features,), -12.0, dtype=torch.float64, requires_grad=True)],
        inner_optimizer=lambda p, h: [torch.linalg.solve(gram + h[0].exp().diag(), moment)],
    )
    return PeerWorkload("ill-conditioned", problem, 1.0)


def at_solution(workload: PeerWorkload) -> PeerWorkload:
    """Return the workload with its inner problem solved, so that only a hypergradient is left."""
    problem = workload.problem
    solved = bilevel.solve(replace(problem, inner_steps=100))
    params = [tensor.detach().requires_grad_() for tensor in solved]
    return replace(workload, problem=replace(problem, params=params, inner_steps=0))


def barfi(task: str, episodes: int) -> PeerWorkload:
    """Make BARFI's outer problem after some episodes, on one fixed draw of its real batches."""
    import rl_tasks

    training = rl_tasks.Training(task, seed=0)
    played = 0
    while played < episodes:
        played += len(training.advance())
    live: Any = training.problem

    def on(loss: Callable[..., Tensor], batch: Any) -> Callable[[Any, Any], Tensor]:
        return lambda params, hyper: loss(params, hyper, batch)

    problem = bilevel.Problem(
        inner=on(live.inner, live.curvature_data(live.params)),
        outer=on(live.outer, live.outer_data(live.params)),
        params=live.params,
        hyper=live.hyper,
        inner_steps=0,
    )
    return PeerWorkload(f"BARFI, {task}", problem, 1e-5)
