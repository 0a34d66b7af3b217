"""Count Hessian-vector products over a whole outer loop on the ill-conditioned problem."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

import bilevel
from peer_study import workloads
from peer_study.rows import TableRow

PLAIN = {"name": "cg", "tol": 1e-6, "max_iter": 5000}
VARIANTS: dict[str, dict[str, Any]] = {
    "cold CG": {},
    "warm start": {"warm_start": True},
    "preconditioner": {"preconditioner_rank": 200},
    "both": {"warm_start": True, "preconditioner_rank": 200},
}


def study(quick: bool) -> Iterator[TableRow]:
    workload = workloads.ill_conditioned(50 if quick else 500)
    name, products = workload.name, {}
    smallest, largest = eigenvalue_range(workload.problem)
    yield TableRow(name, "condition number at the start", f"{largest / smallest:.0e}")
    for variant, settings in VARIANTS.items():
        products[variant], error = run(workload.problem, PLAIN | settings, 2 if quick else 40)
        yield TableRow(name, variant, f"{products[variant]:,} products, worst error {error:.0e}")
    ratio = products["cold CG"] / products["both"]
    yield TableRow(name, "cold CG ÷ both", f"{ratio:.1f}", ratio)


def run(problem: bilevel.Problem, solver: dict[str, Any], steps: int) -> tuple[int, float]:
    """Return the products spent, and the largest error of a step's gradient from a dense solve."""
    found: list[torch.Tensor] = []

    def keep(step: bilevel.Hypergradient) -> Any:
        found.extend(step.grad)
        return step.grad

    trainer, errors = bilevel.Trainer(problem, solver, transform_grad=keep), []
    for _ in range(steps):
        exact = dense_hypergradient(replace(problem, hyper=trainer.hyper))
        trainer.step()
        errors.append(((found[-1] - exact).norm() / exact.norm()).item())
    return sum(record.report.hvps for record in trainer.history), max(errors)


def dense_hypergradient(problem: Any) -> torch.Tensor:
    """Differentiate through the inner problem's closed-form solution."""
    hyper = [problem.hyper[0].detach().requires_grad_()]
    loss = problem.outer(problem.inner_optimizer(problem.params, hyper), hyper)
    return torch.autograd.grad(loss, hyper)[0]


def eigenvalue_range(problem: bilevel.Problem) -> tuple[float, float]:
    hessian = torch.func.hessian(lambda w: problem.inner([w], problem.hyper))(problem.params[0])
    eigenvalues = torch.linalg.eigvalsh(hessian.detach())
    return eigenvalues[0].item(), eigenvalues[-1].item()
