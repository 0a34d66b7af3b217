"""Each solver's error, Hessian-vector products and memory, against a dense float64 oracle.

The problem is logistic regression on scikit-learn's digits, with a decay for each of 640 weights.
"""

import math
import statistics
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, cast

import measure
import torch
import typer
from rich.console import Console
from rich.progress import track
from sklearn.datasets import load_digits
from torch import Tensor
from torch.func import grad
from torch.nn.functional import cross_entropy

import bilevel

Batch = tuple[Tensor, Tensor]

PROBLEMS = {"well-conditioned": (0.1, None), "ill-conditioned": (1e-5, None), "noisy": (1e-3, 100)}
"""Each problem's weight decay, and its batch size unless it uses all the data at once."""
INNER_STEPS = 200
VARIANTS: dict[str, list[dict[str, Any]]] = {
    "auto": [{"inner_steps": 0}],
    "saba": [{"inner_steps": 0, "max_iter": 5000}],
    "cg": [
        {"max_iter": 20},
        {"preconditioner_rank": 100},
        {"damping": 0.01},
        {"whole_data": True},
        {"inner_steps": 0},
        {"whole_data": True, "inner_steps": 0},
    ],
    "neumann": [{"max_iter": 20}],
    "nystrom": [{"rank": 200}],
    "unrolled": [{"checkpoint": True}, {"truncate": 20}],
}
"""Rows to add after each solver's defaults. With no inner steps, params are the optimum."""


def train_loss(weights: Tensor, log_decay: Tensor, batch: Batch) -> Tensor:
    return validation_loss(weights, log_decay, batch) + log_decay.exp() @ weights.square() / 2


def validation_loss(weights: Tensor, log_decay: Tensor, batch: Batch) -> Tensor:
    return cross_entropy(batch[0] @ weights.view(64, 10), batch[1])


@dataclass(frozen=True)
class DigitsProblem:
    problem: bilevel.Problem
    oracle: Tensor
    condition: float
    batch_size: int | None

    def drawn(self) -> bilevel.Problem:
        """Return the problem with its data split into random batches, if it has a batch size."""
        if self.batch_size is None:
            return self.problem
        ((images, labels),) = cast(list[Batch], self.problem.inner_data)
        parts = torch.randperm(len(labels)).split(self.batch_size)
        return replace(self.problem, inner_data=[(images[rows], labels[rows]) for rows in parts])


def workload(decay: float, batch_size: int | None) -> DigitsProblem:
    """The inner steps start at the optimum, so that every error is the solver's or the noise's."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    train, validation = (images[:1000] / 16, labels[:1000]), (images[1000:] / 16, labels[1000:])
    log_decay = torch.full((640,), math.log(decay), dtype=torch.float64)
    weights, hessian = _minimise(log_decay, train)
    slope = grad(validation_loss)(weights, log_decay, validation)
    oracle = -decay * weights * torch.linalg.solve(hessian, slope)

    smallest, largest = torch.linalg.eigvalsh(hessian)[[0, -1]].tolist()
    root = math.sqrt(largest / smallest)
    nesterov = {"lr": 1 / largest, "momentum": (root - 1) / (root + 1), "nesterov": True}
    problem = bilevel.Problem(
        train_loss,
        validation_loss,
        weights,
        log_decay,
        inner_data=[train],
        outer_data=[validation],
        inner_optimizer={"name": "sgd", **nesterov},
        inner_steps=INNER_STEPS,
        guards=False,  # their memory is not the solver's
    )
    return DigitsProblem(problem, oracle, largest / smallest, batch_size)


def _minimise(log_decay: Tensor, train: Batch) -> tuple[Tensor, Tensor]:
    """Find the optimum and the Hessian there by Newton's method, without the library."""
    images, weights = train[0], torch.zeros_like(log_decay)
    products = images[:, :, None] * images[:, None, :]
    for _ in range(50):
        chances = (images @ weights.view(64, 10)).softmax(1)
        spread = chances.diag_embed() - chances[:, :, None] * chances[:, None, :]
        hessian = torch.einsum("nij,nab->iajb", products, spread).reshape(640, 640)
        hessian = hessian / len(images) + log_decay.exp().diag()
        step = torch.linalg.solve(hessian, grad(train_loss)(weights, log_decay, train))
        if step.norm() <= 1e-11 * weights.norm():
            return weights - step, hessian
        weights = weights - step
    raise ArithmeticError("Newton's method did not converge.")


def assess(work: DigitsProblem, solver: dict[str, Any], draws: int) -> dict[str, float]:
    """Measure a solver. On the noisy problem, take medians over seeded draws of the batches."""
    runs, solver = [], dict(solver)
    steps = solver.pop("inner_steps", INNER_STEPS)
    work = replace(work, problem=replace(work.problem, inner_steps=steps))
    with warnings.catch_warnings(action="ignore", category=bilevel.BilevelWarning):
        for seed in range(draws if work.batch_size else 1):
            torch.manual_seed(seed)
            step = bilevel.hypergradient(work.drawn(), solver)
            error = (step.grad - work.oracle).norm() / work.oracle.norm()
            cosine = step.grad @ work.oracle / (step.grad.norm() * work.oracle.norm())
            runs.append({"error": error.item(), "cosine": cosine.item(), "hvps": step.report.hvps})
        peak = measure.peak_bytes(partial(bilevel.hypergradient, work.drawn(), solver))
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]} | {"bytes": peak}


def table(solvers: list[dict[str, Any]], draws: int) -> str:
    workloads = {name: workload(*settings) for name, settings in PROBLEMS.items()}
    lines = [["Solver"], ["---", *["---:"] * 3 * len(workloads)]]
    for name, work in workloads.items():
        lines[0] += [
            f"{name.capitalize()}, κ = {work.condition:,.0f}: error (cosine)",
            "HVPs",
            "MiB",
        ]
    console = Console(stderr=True)
    for solver in track(solvers, "solvers", console=console, disable=not console.is_terminal):
        changes = [f"{key}={value}" for key, value in solver.items() if key != "name"]
        lines.append([", ".join(f"`{word}`" for word in (solver["name"], *changes))])
        for work in workloads.values():
            found = assess(work, solver, draws)
            accuracy = f"{found['error']:.2g} ({found['cosine']:.2f})"
            lines[-1] += [accuracy, f"{found['hvps']:.0f}", f"{found['bytes'] / 2**20:.1f}"]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main(
    draws: Annotated[int, typer.Option(min=1, help="Of the noisy problem's batches.")] = 5,
    out: Annotated[Path, typer.Option(dir_okay=False)] = Path("out/solver_accuracy.md"),
) -> None:
    """Print a Markdown table of every solver's error, products and memory, and save it."""
    out.parent.mkdir(parents=True, exist_ok=True)
    solvers = [
        {"name": name, **changes}
        for name in bilevel.registered_solvers()
        if name != "forward"  # which gives unrolled's gradient, and is not for 640 entries of hyper
        for changes in [{}, *VARIANTS.get(name, [])]
    ]
    text = f"{table(solvers, draws)}\n{measure.describe(measure.machine('scikit-learn'))}\n"
    out.write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    typer.run(main)
