"""Time one Neumann hypergradient of 20 products, at params that are already solved."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import measure
import torch
import torchopt
from torch import Tensor, nn

import bilevel
from peer_study import workloads
from peer_study.rows import GUARDED_CALLS, Run, TableRow, require_agreement
from peer_study.workloads import PeerWorkload, tensors_of

PRODUCTS = 20


def study(quick: bool) -> Iterator[TableRow]:
    for workload in workloads.classifiers()[: 1 if quick else None]:
        yield from compare(workloads.at_solution(workload), quick)
    if not quick:
        yield from compare(workloads.at_solution(workloads.ill_conditioned()), quick)
        yield from compare(workloads.barfi("cartpole-misaligned", 300), quick)
        yield from compare(workloads.barfi("halfcheetah-4x", 36), quick)


def compare(workload: PeerWorkload, quick: bool) -> Iterator[TableRow]:
    name = workload.name
    # torch.func, which custom_root uses, refuses the autograd.Function of BARFI's returns.
    on_modules = isinstance(workload.problem.params, nn.Module)
    peer = "torchopt's solve_inv" if on_modules else "torchopt's custom_root"
    contenders = {
        "hand-written loop": by_hand(workload, neumann_by_hand(workload)),
        "bilevel": with_bilevel(workload, compile=False),
        peer: by_hand(workload, neumann_of_torchopt(workload))
        if on_modules
        else with_custom_root(workload),
    }
    yield TableRow(name, "largest disagreement", f"{require_agreement(contenders, 1e-3):.0e}")
    pair = {key: contenders[key] for key in ("bilevel", "hand-written loop")}
    ours, theirs = measure.interleaved(pair, repeats=1 if quick else GUARDED_CALLS - 2).values()
    yield TableRow(
        name, "bilevel ÷ hand-written loop, at first", f"{ours.median / theirs.median:.2f}"
    )
    timings = measure.interleaved(contenders, repeats=3 if quick else 41, warmups=2)
    seconds = {contender: timing.median for contender, timing in timings.items()}
    for contender, timing in timings.items():
        yield TableRow(name, contender, str(timing))
    for other in ("hand-written loop", peer):
        ratio = seconds["bilevel"] / seconds[other]
        yield TableRow(name, f"bilevel ÷ {other}", f"{ratio:.2f}", ratio)


def with_bilevel(workload: PeerWorkload, compile: bool | str, products: int = PRODUCTS) -> Run:
    solver = bilevel.resolve_solver(
        {
            "name": "neumann",
            "step": workload.neumann_step,
            "max_iter": products,
            "tol": 0,
            "compile": compile,
        }
    )

    def run() -> Sequence[Tensor]:
        step = bilevel.hypergradient(workload.problem, solver)
        assert step.report.hvps >= products
        return tensors_of(step.grad)

    return run


def by_hand(workload: PeerWorkload, solve: Callable[[Any, Any], Sequence[Tensor]]) -> Run:
    """Call `torch.autograd.grad` on a gradient graph built once, with no checks or report."""
    problem = workload.problem
    params, hyper = tensors_of(problem.params), tensors_of(problem.hyper)

    def run() -> Sequence[Tensor]:
        loss = problem.outer(problem.params, problem.hyper)
        outer = torch.autograd.grad(loss, params + hyper, allow_unused=True)
        loss = problem.inner(problem.params, problem.hyper)
        gradient = torch.autograd.grad(loss, params, create_graph=True)
        x = solve(
            lambda v: torch.autograd.grad(gradient, params, v, retain_graph=True),
            outer[: len(params)],
        )
        mixed = torch.autograd.grad(gradient, hyper, x, materialize_grads=True)
        return [
            -m if d is None else d - m for d, m in zip(outer[len(params) :], mixed, strict=True)
        ]

    return run


def neumann_by_hand(workload: PeerWorkload) -> Callable[[Any, Any], Sequence[Tensor]]:
    step = workload.neumann_step

    def solve(product: Any, rhs: Any) -> Sequence[Tensor]:
        term = total = rhs
        for _ in range(PRODUCTS):
            term = [t.sub(image, alpha=step) for t, image in zip(term, product(term), strict=True)]
            total = [s + t for s, t in zip(total, term, strict=True)]
        return [step * s for s in total]

    return solve


def neumann_of_torchopt(workload: PeerWorkload) -> Any:
    return torchopt.linear_solve.solve_inv(ns=True, maxiter=PRODUCTS, alpha=workload.neumann_step)


def with_custom_root(workload: PeerWorkload) -> Run:
    problem = workload.problem
    params, hyper = tuple(p.detach() for p in problem.params), tuple(problem.hyper)

    @torchopt.diff.implicit.custom_root(
        torch.func.grad(problem.inner), argnums=1, solve=neumann_of_torchopt(workload)
    )
    def solved(params: Sequence[Tensor], hyper: Sequence[Tensor]) -> Sequence[Tensor]:
        return tuple(p.clone() for p in params)

    return lambda: torch.autograd.grad(problem.outer(solved(params, hyper), hyper), hyper)
