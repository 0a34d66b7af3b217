"""How time and memory grow with the model, the budgets and the length of a run."""

import functools
import gc
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace

import measure
import torch

import bilevel
from peer_study import workloads
from peer_study.rows import TableRow

# Damping keeps the curvature of an untrained network positive, so every budget is spent in full.
SOLVERS = {"cg": {"damping": 30.0}, "neumann": {"damping": 30.0, "step": 1e-3}}


def with_size(quick: bool) -> Iterator[TableRow]:
    """Compare MLPs of three sizes on 256 digits, with a decay for every weight."""
    shapes = {"small": [963] * 2, "wider": [3125] * 2, "deeper": [907] * 13}
    problems = {
        shape: workloads.per_weight_decay(
            shape, 256, [w // 30 if quick else w for w in widths]
        ).problem
        for shape, widths in shapes.items()
    }
    # Plain autograd shows how much of the growth is the machine's own.
    plain = {shape: functools.partial(inner_gradient, p) for shape, p in problems.items()}
    timings = measure.interleaved(plain, repeats=1 if quick else 9, warmups=1)
    for shape in ("wider", "deeper"):
        seconds = timings[shape].median / timings["small"].median
        yield TableRow("one plain gradient", f"time, {shape} ÷ small", f"{seconds:.1f}")
    for solver in SOLVERS:
        runs = {shape: run(problem, solver) for shape, problem in problems.items()}
        timings = measure.interleaved(runs, repeats=1 if quick else 3, warmups=0)
        peaks = {shape: measure.peak_bytes(call) for shape, call in runs.items()}
        for shape, problem in problems.items():
            size = f"{shape}, {sum(p.numel() for p in problem.params):,} parameters"
            yield TableRow(solver, size, f"{timings[shape]}, {peaks[shape] / 1e6:,.0f} MB")
        for shape in ("wider", "deeper"):
            seconds = timings[shape].median / timings["small"].median
            memory = peaks[shape] / peaks["small"]
            yield TableRow(solver, f"time, {shape} ÷ small", f"{seconds:.1f}", seconds)
            yield TableRow(solver, f"memory, {shape} ÷ small", f"{memory:.1f}", memory)
        for what, longer in (
            ("inner steps", run(problems["small"], solver, inner_steps=20)),
            ("solver iterations", run(problems["small"], solver, max_iter=50)),
        ):
            ratio = measure.peak_bytes(longer) / peaks["small"]
            yield TableRow(solver, f"memory with 10× the {what}", f"{ratio:.2f}", ratio)

    runs = {shape: run(problems[shape], "cg", compile="static") for shape in ("small", "wider")}
    timings = measure.interleaved(runs, repeats=1 if quick else 3, warmups=1)
    for shape, timing in timings.items():
        yield TableRow("cg, static", shape, str(timing))
    seconds = timings["wider"].median / timings["small"].median
    yield TableRow("cg, static", "time, wider ÷ small", f"{seconds:.1f}", seconds)


def inner_gradient(problem: bilevel.Problem) -> object:
    return torch.autograd.grad(problem.inner(problem.params, problem.hyper), problem.params)


def run(
    problem: bilevel.Problem, solver: str, inner_steps: int = 2, **changes: int | str
) -> Callable[[], object]:
    sgd = {"name": "sgd", "lr": 0.01}
    problem = replace(problem, inner_optimizer=sgd, inner_steps=inner_steps, guards=False)
    settings = {"name": solver, "max_iter": 5, "tol": 0, **SOLVERS[solver], **changes}
    return functools.partial(bilevel.hypergradient, problem, settings)


def with_outer_steps(quick: bool) -> Iterator[TableRow]:
    """Measure what is still allocated after 2,000 outer steps, with and without the history."""
    steps, adam = 20 if quick else 2000, {"name": "adam", "lr": 0.01}
    problem = replace(workloads.classifiers()[0].problem, inner_optimizer=adam, inner_steps=2)
    for solver in ({"name": "cg", "max_iter": 3, "warm_start": True}, {"name": "unrolled"}):
        trainer = bilevel.Trainer(problem, solver, {"name": "adam", "lr": 1e-3})
        for _ in range(steps // 20):
            trainer.step()
        tensors = live_tensor_bytes()
        tracemalloc.start()
        for _ in range(steps):
            trainer.step()
        with_history = traced_bytes()
        trainer.history.clear()
        beyond = traced_bytes()
        tracemalloc.stop()
        name, growth = str(solver["name"]), live_tensor_bytes() - tensors
        yield TableRow(name, "history", f"{(with_history - beyond) / steps:,.0f} bytes a step")
        yield TableRow(name, "other Python memory, in all", f"{beyond / 1e3:,.0f} kB")
        yield TableRow(name, "growth of live tensors", f"{growth:,} bytes", growth)


def traced_bytes() -> int:
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


def live_tensor_bytes() -> int:
    gc.collect()
    return sum(item.nbytes for item in gc.get_objects() if type(item) is torch.Tensor)
