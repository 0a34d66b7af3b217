"""One outer step of BARFI on recorded rollouts, and what can be measured of it."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import measure
import torch

import bilevel
from cost_study.recording import in_float64, recorded, through_policy, training

_TORCHOPT_KEYS = {"lr", "weight_decay", "momentum", "betas", "eps"}


@dataclass(frozen=True)
class CostCase:
    task: str
    solver: Any
    """The solver as `rl_tasks.train` takes it. The task's preset fills in what is left out."""
    inner_steps: int
    inner_optimizer: Any = None
    """An inner optimiser that replaces the preset's."""
    through_torchopt: bool = False


def inspect(case: CostCase) -> dict[str, Any]:
    """Return what does not vary between runs: the report, the gradient and the peak memory."""
    solver = _solver(case)
    step = bilevel.hypergradient(_problem(case), solver)
    return {
        "settings": solver.model_dump(mode="json"),
        "status": str(step.report.status),
        "hvps": step.report.hvps,
        "gradient": through_policy(step).numpy(),
        "peak_bytes": measure.peak_bytes(bilevel.Trainer(_problem(case), solver).step),
    }


def time_once(case: CostCase) -> tuple[float, float, float]:
    """Return the seconds of the whole outer step, of its inner solve and of its hypergradient.

    They leave out the time that the system gave to other programs.
    """
    trainer = bilevel.Trainer(_problem(case), _solver(case))
    started, used = time.perf_counter(), time.thread_time()
    report = trainer.step().report
    seconds = time.thread_time() - used
    share = seconds / (time.perf_counter() - started)
    return seconds, share * report.inner_seconds, share * report.hypergradient_seconds


def path_reference(case: CostCase) -> Any:
    """Return the derivative of the inner steps as they were taken, in float64."""
    solver = {"name": "unrolled", "checkpoint": True}
    return through_policy(bilevel.hypergradient(in_float64(_problem(case)), solver)).numpy()


def prepare_process(threads: int) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", bilevel.BilevelWarning)  # each row carries its status


@contextlib.contextmanager
def prepared(threads: int) -> Iterator[None]:
    """Apply `prepare_process` inside the block, and undo it afterwards."""
    before = torch.get_num_threads()
    with warnings.catch_warnings():
        prepare_process(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def _problem(case: CostCase) -> bilevel.Problem:
    problem = recorded(case.task)
    optimizer = case.inner_optimizer or problem.inner_optimizer
    optimizer = _through_torchopt(optimizer) if case.through_torchopt else optimizer
    # Each measured step is a trainer's first, in which the guards would add to time and memory.
    return replace(problem, inner_steps=case.inner_steps, inner_optimizer=optimizer, guards=False)


def _through_torchopt(optimizer: Any) -> dict[str, Any]:
    """Return the mapping for torchopt's optimiser of the same name and settings."""
    built_in = bilevel.load_config({"inner_optimizer": optimizer}).inner_optimizer
    assert built_in is not None
    settings = built_in.model_dump()
    if (name := settings.pop("name")) == "torchopt":
        return built_in.model_dump()
    options = {key: settings.pop(key) for key in settings.keys() - _TORCHOPT_KEYS}
    if name.startswith("adam"):
        settings["eps_root"] = 1e-30  # what the built-in Adam adds in float32
    return {"name": "torchopt", "optimizer": name, "options": options, **settings}


def _solver(case: CostCase) -> Any:
    return training(case.task, case.solver).solver
