"""What compiling costs a new process, with an empty cache and a warm one, beside Inductor."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import measure
import torch

import bilevel
from peer_study import compiled
from peer_study.rows import Run, TableRow, require_agreement


def of_outer_steps(quick: bool) -> Iterator[TableRow]:
    for solver in list(compiled.SOLVERS)[: 1 if quick else None]:
        for cache, (extra, later, eager) in _with_each_cache(solver):
            steps = math.ceil(extra / (eager - later)) if eager > later else math.inf
            found = f"{extra:.2f} s; pays after {steps:,} steps"
            yield TableRow(f"MLP, {solver}", f"{cache} cache", found, steps)


def against_inductor(quick: bool) -> Iterator[TableRow]:
    """Time ten steps of SGD on the MLP's batches, which `torch.compile` can take as they are."""
    for backend in list(_BACKENDS)[: 1 if quick else None]:
        for cache, (extra, later, eager) in _with_each_cache(backend):
            found = f"{extra:.2f} s, then {1e3 * later:.2f} ms (eager: {1e3 * eager:.2f} ms)"
            yield TableRow(backend, f"{cache} cache", found)


def _with_each_cache(name: str) -> Iterator[tuple[str, list[float]]]:
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    with tempfile.TemporaryDirectory() as cache:
        own = {"BILEVEL_CACHE_DIR": cache, "TORCHINDUCTOR_CACHE_DIR": cache, "PYTHONPATH": paths}
        for state in ("empty", "warm"):
            printed = subprocess.check_output(
                [sys.executable, "-m", __name__, name], env=os.environ | own
            )
            yield state, json.loads(printed)


def _by_bilevel(mode: bool | str) -> Run:
    problem, solver = compiled.on_minibatches(), {"name": "identity", "compile": mode}
    trainer = bilevel.Trainer(problem, solver, warm_start=False)

    def run() -> Any:
        trainer.fit_inner()
        return trainer.params

    return run


def _by_inductor() -> Run:
    problem: Any = compiled.on_minibatches()
    hyper = [part.detach() for part in problem.hyper]

    @torch.compile(fullgraph=True)
    def step(params: Any, batch: Any) -> Any:
        pairs = zip(params, torch.func.grad(problem.inner)(params, hyper, batch), strict=True)
        return [part - compiled.INNER_LR * gradient for part, gradient in pairs]

    def run() -> Any:
        params = [part.detach() for part in problem.params]
        for batch in problem.inner_data:
            params = step(params, batch)
        return params

    return run


_BACKENDS: dict[str, Callable[[], Run]] = {
    "bilevel": lambda: _by_bilevel("static"),
    "Inductor": _by_inductor,
}


def _first_calls(name: str) -> tuple[float, float, float]:
    """Return the extra seconds of the first three calls, a compiled call's and an eager call's."""
    eager: Any = _by_bilevel(False) if name in _BACKENDS else compiled.trainer(name, False).step
    for _ in range(3):  # warm up, so that start-up costs that eager code also has are left out
        eager()
    started = time.perf_counter()
    run: Any = _BACKENDS[name]() if name in _BACKENDS else compiled.trainer(name, "static").step
    for _ in range(3):
        run()
    first, runs = time.perf_counter() - started, {"eager": eager, "compiled": run}
    if name in _BACKENDS:
        require_agreement(runs, 1e-3)
    later = measure.interleaved(runs, repeats=21)
    return first - 3 * later["compiled"].median, later["compiled"].median, later["eager"].median


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bilevel.BilevelWarning)
    warnings.filterwarnings("error", "compile fell back")
    print(json.dumps(_first_calls(sys.argv[1])))
