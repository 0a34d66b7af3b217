"""Whole outer loops on noisy convex problems, compared with their true optimum.

A linear model has 100 weights in ten groups, and hyper is each group's log decay.
"""

import functools
import itertools
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader

import bilevel

Batch = tuple[Tensor, Tensor]

BATCH, EXAMPLES, INNER_STEPS, OUTER_STEPS = 64, 512, 10, 400
START, PULL = -1.0, 0.002
"""The initial log decay, and the weight of a pull towards it that keeps the optimum finite."""


@dataclass(frozen=True)
class Regression:
    logistic: bool
    seed: int

    @functools.cached_property
    def data(self) -> tuple[Batch, Batch]:
        generator = torch.Generator().manual_seed(self.seed)
        x, noise, truth = (
            torch.randn(shape, generator=generator, dtype=torch.float64)
            for shape in ((2 * EXAMPLES, 100), (2 * EXAMPLES,), (100,))
        )
        y = x @ (truth * torch.logspace(-2, -0.3, 10).repeat_interleave(10)) + noise
        y = (y > 0).double() if self.logistic else y
        return (x[:EXAMPLES], y[:EXAMPLES]), (x[EXAMPLES:], y[EXAMPLES:])

    def fit(self, w: Tensor, batch: Batch) -> Tensor:
        if self.logistic:
            return binary_cross_entropy_with_logits(batch[0] @ w, batch[1])
        return (batch[0] @ w - batch[1]).square().mean() / 2

    def inner(self, w: Tensor, hyper: Tensor, batch: Batch) -> Tensor:
        return self.fit(w, batch) + (_decay(hyper) * w * w).sum() / 2

    def outer(self, w: Tensor, hyper: Tensor, batch: Batch) -> Tensor:
        return self.fit(w, batch) + PULL * (hyper - START).square().sum() / 2

    def fit_gradient(self, w: Tensor, batch: Batch) -> Tensor:
        """Return the gradient of `fit`, derived by hand."""
        x, y = batch
        return ((x @ w).sigmoid() - y if self.logistic else x @ w - y) @ x / len(x)

    def curvatures(self, w: Tensor, x: Tensor) -> Tensor:
        """Return the second derivative of `fit` by each example's prediction."""
        probs = (x @ w).sigmoid()
        return (probs * (1 - probs) if self.logistic else torch.ones_like(probs)) / len(x)

    @functools.cached_property
    def optimum(self) -> Tensor:
        """The best hyper, found by dense Newton steps at both levels without the library."""
        train, validation = self.data

        def gradient(hyper: Tensor) -> Tensor:
            w = torch.zeros(100, dtype=torch.float64)
            for _ in range(12 if self.logistic else 1):
                hessian = (
                    train[0].T * self.curvatures(w, train[0]) @ train[0] + _decay(hyper).diag()
                )
                w = w - torch.linalg.solve(hessian, self.fit_gradient(w, train) + _decay(hyper) * w)
            return _hypergradient(
                hyper, w * torch.linalg.solve(hessian, self.fit_gradient(w, validation))
            )

        hyper = _start()
        for _ in range(200):
            if (now := gradient(hyper)).norm() < 1e-14:
                return hyper
            rows = [(gradient(hyper + 1e-6 * axis) - now) / 1e-6 for axis in torch.eye(10).double()]
            values, vectors = torch.linalg.eigh(torch.stack(rows))
            hyper = hyper - (vectors @ (now @ vectors / values.abs())).clamp(-0.5, 0.5)
        raise ArithmeticError("Newton's method did not converge.")

    def distance(self, hyper: Tensor) -> float:
        """Return the distance from the optimum, as a share of the distance at the start."""
        return ((hyper - self.optimum).norm() / (_start() - self.optimum).norm()).item()

    def problem(self, *, listed: bool = False) -> bilevel.Problem:
        train, validation = map(_listed if listed else _loader, self.data)
        return bilevel.Problem(
            self.inner,
            self.outer,
            torch.zeros(100, dtype=torch.float64),
            _start(),
            train,
            validation,
            {"name": "sgd", "lr": 0.02},
            INNER_STEPS,
        )


def with_library(task: Regression, solver: Any, outer_lr: float | None) -> dict[str, float]:
    """Run a trainer, and return the mean distance over the last tenth of its outer steps."""
    optimizer = None if outer_lr is None else {"name": "adam", "lr": outer_lr}
    trainer, hypers = bilevel.Trainer(task.problem(), solver, optimizer, seed=task.seed), []
    for _ in range(OUTER_STEPS):
        trainer.step()
        hypers.append(trainer.hyper)
    return {"distance": _final_distance(task, hypers)}


def by_hand(
    task: Regression, step: float, v_steps: int, outer_lr: float | None
) -> dict[str, float]:
    """Run AmIGO on as many batches as `auto` draws, so fewer steps on v allow more outer steps."""
    generator = torch.Generator().manual_seed(task.seed)
    train, again, validation = (_shuffled(task.data[i], generator) for i in (0, 0, 1))
    hyper, (w, v), hypers = _start(), torch.zeros(2, 100, dtype=torch.float64), []
    optimizer = torch.optim.Adam([hyper], outer_lr or 0.05)
    # The mixed derivative of a decay needs no batch, so none is charged for it.
    batches = OUTER_STEPS * (INNER_STEPS + 1)
    for _ in range(batches // (INNER_STEPS + v_steps + 1)):
        decay = _decay(hyper)
        for batch in itertools.islice(train, INNER_STEPS):
            w = w - 0.02 * (task.fit_gradient(w, batch) + decay * w)
        target = task.fit_gradient(w, next(validation))
        for x, _ in itertools.islice(again, v_steps):
            v = v - step * (task.curvatures(w, x) * (x @ v) @ x + decay * v - target)
        hyper.grad = _hypergradient(hyper, w * v)
        optimizer.step()
        hypers.append(hyper.clone())
    distance = _final_distance(task, hypers)
    return {"distance": distance if distance < 1e3 else 1e3}  # also caps NaN


def with_saba(task: Regression, optimizer: dict[str, Any] | None) -> dict[str, float]:
    """Run SABA until the distance is below 1e-6, or for 5,000 outer steps."""
    problem = task.problem(listed=True)
    result = bilevel.optimize(
        problem,
        "saba",
        5000,
        optimizer,
        callbacks=[lambda trainer, _: task.distance(trainer.hyper) < 1e-6],
        progress=False,
    )
    return {"distance": task.distance(result.hyper), "outer steps": len(result.history)}


def _start() -> Tensor:
    return torch.full((10,), START, dtype=torch.float64)


def _decay(hyper: Tensor) -> Tensor:
    return hyper.exp().repeat_interleave(10)


def _hypergradient(hyper: Tensor, w_times_v: Tensor) -> Tensor:
    return PULL * (hyper - START) - hyper.exp() * w_times_v.view(10, 10).sum(1)


def _listed(split: Batch) -> Any:
    return list(zip(*(part.split(BATCH) for part in split), strict=True))


def _loader(split: Batch) -> Any:
    rows: Any = range(EXAMPLES)
    return DataLoader(rows, BATCH, shuffle=True, collate_fn=_rows_of(split))


def _rows_of(split: Batch) -> Any:
    return lambda rows: (split[0][rows], split[1][rows])


def _shuffled(split: Batch, generator: torch.Generator) -> Iterator[Batch]:
    while True:
        yield from map(_rows_of(split), torch.randperm(EXAMPLES, generator=generator).split(BATCH))


def _final_distance(task: Regression, hypers: list[Tensor]) -> float:
    return statistics.fmean(map(task.distance, hypers[-len(hypers) // 10 :]))
