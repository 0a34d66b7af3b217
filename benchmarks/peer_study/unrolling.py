"""Unrolled Adam beside torchopt and higher, and what checkpointing saves."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import measure
import torch
import torchopt
from torch import Tensor

import bilevel
from peer_study import workloads
from peer_study.rows import Run, TableRow, require_agreement

LR = 1e-3
EPS = 1e-12
"""Adam's eps is tiny, as higher adds it before the bias correction and the others after."""


def against_peers(quick: bool) -> Iterator[TableRow]:
    steps = 5 if quick else 100
    for workload in workloads.classifiers()[: 1 if quick else None]:
        name, problem = workload.name, workload.problem
        contenders = {
            "bilevel": with_bilevel(problem, steps),
            "torchopt": with_torchopt(problem, steps),
        }
        if not quick:
            contenders["higher"] = with_higher(problem, steps)
        yield TableRow(name, "largest disagreement", f"{require_agreement(contenders, 1e-3):.0e}")
        timings = measure.interleaved(contenders, repeats=1 if quick else 21, warmups=0)
        for contender, timing in timings.items():
            yield TableRow(name, contender, str(timing))
        for peer in list(contenders)[1:]:
            ratio = timings["bilevel"].median / timings[peer].median
            yield TableRow(name, f"bilevel ÷ {peer}", f"{ratio:.2f}", ratio)


def checkpointing(quick: bool) -> Iterator[TableRow]:
    workload, steps = workloads.classifiers()[1], 16 if quick else 1000
    contenders = {
        "full": with_bilevel(workload.problem, steps),
        "checkpointed": with_bilevel(workload.problem, steps, checkpoint=True),
        "memory_mb=50": with_bilevel(workload.problem, steps, memory_mb=50),
        "compiled": with_bilevel(workload.problem, steps, checkpoint=True, compile=True),
    }
    name = workload.name
    yield TableRow(name, "disagreement", f"{require_agreement(contenders, 1e-3):.0e}")
    timings = measure.interleaved(contenders, repeats=1 if quick else 3, warmups=0)
    peaks = {contender: measure.peak_bytes(run) for contender, run in contenders.items()}
    for contender, timing in timings.items():
        yield TableRow(name, contender, f"{timing}, {peaks[contender] / 1e6:,.1f} MB")
    for contender in list(contenders)[1:]:
        memory = peaks[contender] / peaks["full"]
        seconds = timings[contender].median / timings["full"].median
        yield TableRow(name, f"memory, {contender} ÷ full", f"{memory:.3f}", memory)
        yield TableRow(name, f"time, {contender} ÷ full", f"{seconds:.2f}", seconds)


def with_bilevel(problem: bilevel.Problem, steps: int, **settings: int | str) -> Run:
    problem = replace(
        problem, inner_optimizer={"name": "adam", "lr": LR, "eps": EPS}, inner_steps=steps
    )
    solver = {"name": "unrolled", **settings}
    return lambda: bilevel.hypergradient(problem, solver).grad


def with_torchopt(problem: bilevel.Problem, steps: int) -> Run:
    def run() -> Sequence[Tensor]:
        # Without eps_root, an entry whose gradient is zero makes the result NaN.
        optimizer, params = torchopt.adam(LR, eps=EPS, eps_root=1e-30), tuple(problem.params)
        state = optimizer.init(params)
        for _ in range(steps):
            loss = problem.inner(params, problem.hyper)
            gradient = torch.autograd.grad(loss, params, create_graph=True)
            updates, state = optimizer.update(gradient, state, inplace=False)
            params = torchopt.apply_updates(params, updates, inplace=False)
        return torch.autograd.grad(problem.outer(params, problem.hyper), problem.hyper)

    return run


def with_higher(problem: bilevel.Problem, steps: int) -> Run:
    import higher

    def run() -> Sequence[Tensor]:
        params = problem.params
        optimizer = higher.get_diff_optim(torch.optim.Adam(params, LR, eps=EPS), params)
        for _ in range(steps):
            params = optimizer.step(problem.inner(params, problem.hyper), params)
        return torch.autograd.grad(problem.outer(params, problem.hyper), problem.hyper)

    return run
