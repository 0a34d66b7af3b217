"""`compile` beside jitted JAX and our own eager mode: hypergradients, unrolling and outer steps."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import measure

import bilevel
from peer_study import one_hypergradient, unrolling, workloads
from peer_study.rows import GUARDED_CALLS, Contenders, TableRow, require_agreement

MODES: dict[str, bool | str] = {"eager": False, "compile": True, "static": "static"}

INNER_LR, BATCH = 0.1, 100
OUTER = {"name": "adam", "lr": 1e-3, "eps": 1e-6}
SOLVERS: dict[str, dict[str, Any]] = {
    "soba": {"name": "soba", "step": 0.05},
    "neumann": {"name": "neumann", "step": 0.05, "max_iter": 10, "tol": 0},
    "unrolled": {"name": "unrolled"},
}


def hypergradients(quick: bool) -> Iterator[TableRow]:
    for workload in workloads.classifiers()[: 1 if quick else None]:
        yield from _neumann(workloads.at_solution(workload), 3 if quick else 41)


def large(quick: bool) -> Iterator[TableRow]:
    """Time five products on an untrained MLP, at a step too short for the series to diverge."""
    workload = workloads.per_weight_decay("", 256, [100 if quick else 3125] * 2)
    size = sum(part.numel() for part in workload.problem.params)
    problem = replace(workload.problem, inner_steps=0)
    workload = replace(workload, name=f"MLP, {size:,} parameters", problem=problem)
    yield from _neumann(replace(workload, neumann_step=1e-3), 3, products=5)


def _neumann(
    workload: workloads.PeerWorkload,
    repeats: int,
    products: int = one_hypergradient.PRODUCTS,
) -> Iterator[TableRow]:
    from peer_study import in_jax

    runs = {
        name: one_hypergradient.with_bilevel(workload, m, products) for name, m in MODES.items()
    }
    runs["JAX"] = in_jax.neumann(workload, products)
    yield _agreement(workload.name, runs)
    yield from _times(workload.name, runs, repeats)


def unrolled(quick: bool) -> Iterator[TableRow]:
    from peer_study import in_jax

    steps = 5 if quick else 100
    for index, workload in enumerate(workloads.classifiers()[: 1 if quick else None]):
        ours = functools.partial(unrolling.with_bilevel, workload.problem, steps)
        runs = {name: ours(compile=mode) for name, mode in MODES.items()}
        runs["JAX"] = in_jax.unrolled_adam(workload, steps, unrolling.LR, unrolling.EPS)
        yield _agreement(workload.name, runs)
        repeats = 1 if quick else (21, 21, 7)[index]
        yield from _times(workload.name, runs, repeats)


def outer_steps(quick: bool) -> Iterator[TableRow]:
    """Time an outer step: ten SGD steps on batches of 100, a hypergradient, and Adam on hyper."""
    from peer_study import in_jax

    for name, solver in SOLVERS.items():
        trainers: dict[str, Any] = {key: trainer(name, mode) for key, mode in MODES.items()}
        for own in trainers.values():
            own.step()
        saved, problem = trainers["eager"].state_dict(), on_minibatches()
        data: Any = problem.inner_data, problem.outer_data
        trainers["JAX"] = in_jax.JaxTrainer(saved, data, solver, INNER_LR, OUTER)
        moves = {key: functools.partial(_move_of_hyper, own) for key, own in trainers.items()}
        yield _agreement(f"MLP, {name}", moves)
        steps = {key: own.step for key, own in trainers.items()}
        yield from _times(f"MLP, {name}", steps, 3 if quick else 61)


@functools.cache
def on_minibatches() -> bilevel.Problem:
    """Return one shared problem, so that only its first trainer pays for the guards."""
    workload = workloads.classifiers()[2]
    assert workload.data is not None
    train, validation = (
        list(zip(x.split(BATCH), y.split(BATCH), strict=True)) for x, y in workload.data
    )
    return replace(
        workload.problem,
        inner=workloads.decayed_loss,
        outer=workloads.plain_loss,
        inner_data=train,
        outer_data=validation,
        inner_optimizer={"name": "sgd", "lr": INNER_LR},
        inner_steps=len(train),
    )


def trainer(solver: str, mode: bool | str) -> bilevel.Trainer:
    return bilevel.Trainer(on_minibatches(), SOLVERS[solver] | {"compile": mode}, OUTER)


def _move_of_hyper(training: Any) -> Any:
    before = training.hyper
    training.step()
    return [new - old for new, old in zip(training.hyper, before, strict=True)]


def _agreement(name: str, contenders: Contenders) -> TableRow:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile fell back")  # never time eager code as compiled
        return TableRow(name, "largest disagreement", f"{require_agreement(contenders, 1e-3):.0e}")


def _times(name: str, runs: Mapping[str, Callable[[], object]], repeats: int) -> Iterator[TableRow]:
    warmups = GUARDED_CALLS if repeats > GUARDED_CALLS else 2 if repeats > 10 else 0
    timings = measure.interleaved(runs, repeats, warmups)
    for contender, timing in timings.items():
        yield TableRow(name, contender, str(timing))
    for over, under in (("static", "JAX"), ("compile", "JAX"), ("eager", "compile")):
        ratio = timings[over].median / timings[under].median
        yield TableRow(name, f"{over} ÷ {under}", f"{ratio:.2f}", ratio)
