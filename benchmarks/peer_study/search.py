"""Measure the time to match what Optuna's TPE finds in 200 trials."""

import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import optuna
import torch
from torch.nn import functional as F

import bilevel
from peer_study.rows import TableRow
from peer_study.workloads import digits, logits

LOW, HIGH = -12.0, 0.0
"""The range of log decays that both methods may use. The gradient method starts midway."""
SEEDS = (1, 2, 3)
"""Each seed splits the data and seeds the sampler. The settings below were chosen on seed 0."""
INNER = {"name": "lbfgs", "tol": 1e-3}
SOLVER = {"name": "cg", "max_iter": 20, "tol": 1e-2, "warm_start": True}
OUTER = {"name": "adam", "lr": 1.0}


@dataclass(frozen=True)
class BestResult:
    """A search's best result: when it was found, and its losses."""

    seconds: float
    validation: float
    test: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, validation {self.validation:.4f}, test {self.test:.4f}"


def study(quick: bool) -> Iterator[TableRow]:
    for count in (64, 1):
        name, ratios = f"{count} decay{'s' * (count > 1)}", []
        for seed in SEEDS[: 1 if quick else None]:
            best, total = by_tpe(count, seed, trials=3 if quick else 200)
            matched = by_gradient(count, seed, best.validation, steps=5 if quick else 40)
            yield TableRow(
                name, f"seed {seed}, TPE's best trial", f"{best} (all trials: {total:.0f} s)"
            )
            reached = matched.validation <= best.validation
            yield TableRow(
                name, f"seed {seed}, bilevel{'' if reached else ', not reached'}", str(matched)
            )
            ratios.append(best.seconds / matched.seconds if reached else 0.0)
        ratio, every = statistics.median(ratios), ", ".join(f"{ratio:.1f}" for ratio in ratios)
        yield TableRow(name, "TPE ÷ bilevel, median", f"{ratio:.1f} ({every})", ratio)


def make_problem(count: int, seed: int) -> bilevel.Problem:
    """Make a logistic regression on the digits, with one decay for each pixel or one for all."""
    (x, y), (x_val, y_val), _ = digits(seed)
    return bilevel.Problem(
        inner=lambda p, h: F.cross_entropy(logits(p, x), y) + (h.exp() * p[0] ** 2).sum() / 2,
        outer=lambda p, h: F.cross_entropy(logits(p, x_val), y_val),
        params=[torch.zeros(10, 64), torch.zeros(10)],
        hyper=torch.full((count,), (LOW + HIGH) / 2),
        inner_optimizer=INNER,
    )


def by_tpe(count: int, seed: int, trials: int) -> tuple[BestResult, float]:
    """Run Optuna's TPE. Return its best trial, and the seconds that all trials took."""
    problem, started, results = make_problem(count, seed), time.perf_counter(), []

    def objective(trial: optuna.Trial) -> float:
        hyper = torch.tensor([trial.suggest_float(f"{i}", LOW, HIGH) for i in range(count)])
        params = bilevel.solve(replace(problem, hyper=hyper))
        loss = problem.outer(params, hyper).item()
        results.append((loss, time.perf_counter() - started, params))
        return loss

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)).optimize(objective, trials)
    loss, seconds, params = min(results, key=lambda result: result[0])
    return BestResult(seconds, loss, held_out_loss(params, seed)), results[-1][1]


def by_gradient(count: int, seed: int, goal: float, steps: int) -> BestResult:
    """Step until the validation loss is at most `goal`. Return the best step."""
    problem, started, results = make_problem(count, seed), time.perf_counter(), []
    trainer = bilevel.Trainer(problem, SOLVER, OUTER, project=lambda h: h.clamp(LOW, HIGH))
    for _ in range(steps):
        results.append((trainer.step().outer_loss, time.perf_counter() - started, trainer.params))
        if results[-1][0] <= goal:
            break
    loss, seconds, params = min(results, key=lambda result: result[0])
    return BestResult(seconds, loss, held_out_loss(params, seed))


def held_out_loss(params: Any, seed: int) -> float:
    x, y = digits(seed)[2]
    return F.cross_entropy(logits(params, x), y).item()
