"""What the guards add to an outer step: in a trainer, in a new call, and on a new problem.

    python benchmarks/guard_cost.py

It compares each problem with a copy that has `guards=False`, in CPU time on one thread.
"""

import argparse
import functools
import json
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import measure
import torch
from torch import nn
from torch.nn import functional as F

import bilevel

MODELS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...]]] = {
    "linear": (lambda: nn.Linear(20, 10), (32, 20)),
    "MLP": (lambda: nn.Sequential(nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 10)), (64, 64)),
    "CNN with BatchNorm": (
        lambda: nn.Sequential(
            nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(144, 10)
        ),
        (16, 1, 8, 8),
    ),
    "transformer": (
        lambda: nn.Sequential(
            nn.TransformerEncoderLayer(16, 2, 32, batch_first=True),
            nn.Flatten(),
            nn.Linear(128, 10),
        ),
        (8, 8, 16),
    ),
}
SOLVERS: dict[str, Any] = {"unrolled": "unrolled", "cg": {"name": "cg", "max_iter": 5, "tol": 1e-9}}
INNER_STEPS = 5
WARM_UP = 33
"""Calls that are not timed, since the guards watch a loss's first 32 batches more closely."""


def problem_for(name: str) -> bilevel.Problem:
    make, shape = MODELS[name]
    batches = [(torch.randn(shape), torch.randint(10, shape[:1])) for _ in range(8)]

    def outer(model: nn.Module, hyper: torch.Tensor, batch: Any) -> torch.Tensor:
        return F.cross_entropy(model(batch[0]), batch[1])

    def inner(model: nn.Module, hyper: torch.Tensor, batch: Any) -> torch.Tensor:
        decay = sum(parameter.square().sum() for parameter in model.parameters())
        return outer(model, hyper, batch) + hyper.exp() * decay

    sgd = {"name": "sgd", "lr": 0.01}
    hyper = torch.tensor(1.0)
    return bilevel.Problem(inner, outer, make(), hyper, batches[:6], batches[6:], sgd, INNER_STEPS)


def seconds(call: Callable[[], object]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def compare(
    bare: Callable[[], object], guarded: Callable[[], object], repeats: int
) -> tuple[float, float]:
    """Return the seconds of `bare`, and the median ratio of neighbouring calls of the two."""
    for _ in range(WARM_UP):
        bare()
        guarded()
    pairs = []
    for turn in range(repeats):
        order = (bare, guarded) if turn % 2 else (guarded, bare)
        taken = {call: seconds(call) for call in order}
        pairs.append((taken[bare], taken[guarded] / taken[bare]))
    times, ratios = zip(*pairs, strict=True)
    return statistics.median(times), statistics.median(ratios)


def row_for(name: str, solver: str, repeats: int) -> dict[str, Any]:
    guarded, spec = problem_for(name), SOLVERS[solver]
    problems = replace(guarded, guards=False), guarded
    steps = [bilevel.Trainer(each, spec, {"name": "sgd", "lr": 0.0}).step for each in problems]
    calls = [functools.partial(bilevel.hypergradient, each, spec) for each in problems]
    step, steady = compare(steps[0], steps[1], repeats)
    call, again = compare(calls[0], calls[1], repeats)
    firsts = [
        seconds(lambda: bilevel.hypergradient(replace(guarded), spec)) - call for _ in range(3)
    ]
    return {
        "model": name,
        "solver": solver,
        "step_ms": 1e3 * step,
        "steady_percent": 100 * (steady - 1),
        "new_call_percent": 100 * (again - 1),
        "once_ms": 1e3 * statistics.median(firsts),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--out", type=Path, default=Path("out/guard_cost.json"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print(measure.describe(machine := measure.machine()))
    print("| Model | Solver | Outer step | Steady | A new call | Once |\n" + "|---" * 6 + "|")
    rows = []
    for name in options.models:
        for solver in SOLVERS:
            rows.append(row := row_for(name, solver, options.repeats))
            print(
                "| {model} | `{solver}` | {step_ms:.1f} ms | {steady_percent:+.1f}% "
                "| {new_call_percent:+.1f}% | {once_ms:.0f} ms |".format(**row),
                flush=True,
            )
    options.out.parent.mkdir(parents=True, exist_ok=True)
    results = {"version": 1, "machine": machine, "rows": rows}
    options.out.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
