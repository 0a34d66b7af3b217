"""A `Problem` from a config, optimised one outer step at a time."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils._pytree import tree_map

from bilevel.config.code import call
from bilevel.config.hyper import with_hyper
from bilevel.config.schema import Config
from bilevel.problem import Problem
from bilevel.runs.job import Job
from bilevel.storage.metrics import Row
from bilevel.trainer import Trainer
from solvers.errors import BilevelWarning, ConfigError


def build_problem(config: Config) -> Problem:
    if config.problem is None:
        raise ConfigError(
            'problem: the config must name a function, as in problem = "file.py:function".'
        )
    problem = call(config.problem, config.arguments, config.seed)
    if not isinstance(problem, Problem):
        raise ConfigError(
            f"{config.problem} must return a bilevel.Problem, not {type(problem).__name__}."
        )
    given: dict[str, Any] = {
        key: getattr(config, key) for key in ("inner_optimizer", "inner_steps")
    }
    problem = dataclasses.replace(problem, **{k: v for k, v in given.items() if v is not None})
    problem = problem if config.hyper is None else with_hyper(problem, config.hyper)
    return problem.to(_available(config.device)) if config.device else problem


class ProblemJob(Job):
    config_type = Config
    metric = "outer_loss"
    direction = "minimize"
    undoes_failed_work = True

    def __init__(self, config: Config) -> None:
        self.problem, self._has_warned = build_problem(config), False
        self.trainer = Trainer(
            self.problem,
            config.solver,
            config.optimizer,
            group_lr=config.group_lr,
            warm_start=config.warm_start,
            clip_grad_norm=config.clip_grad_norm,
        )

    @property
    def progress(self) -> int:
        return len(self.trainer.history)

    def advance(self) -> list[Row]:
        with warnings.catch_warnings() if self._has_warned else contextlib.nullcontext():
            if self._has_warned:
                warnings.filterwarnings("ignore", r"\w+ is a generator")
            record, self._has_warned = self.trainer.step(), False
        report = record.report
        # No timings, so that equal runs write equal files.
        row = {
            "step": record.step,
            "outer_loss": record.outer_loss,
            "grad_norm": record.grad_norm,
            "status": str(report.status),
            "iterations": report.iterations,
            "hvps": report.hvps,
            "residual": report.residual,
            "inner_steps": report.inner_steps,
            "inner_grad_norm": report.inner_grad_norm,
        }
        row |= {f"hyper.{name}".rstrip("."): value for name, value in record.hyper.items()}
        own = {f"outer.{k}" if k in row else k: v for k, v in record.metrics.items()}
        return [row | own]

    def state_dict(self) -> dict[str, Any]:
        return self.trainer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.trainer.load_state_dict(state)
        for name in ("inner_data", "outer_data", "curvature_data"):
            if self.trainer.history and isinstance(getattr(self.problem, name), Iterator):
                self._has_warned = True  # so the trainer need not
                warnings.warn(
                    f"{name} is a generator, so it starts again from its first batch. "
                    "A list or a DataLoader resumes where it stopped.",
                    BilevelWarning,
                    stacklevel=2,
                )

    def summary(self) -> dict[str, Any]:
        last = self.trainer.history[-1]
        return {"outer_loss": last.outer_loss, "report": str(last.report)}

    def result(self) -> dict[str, Any]:
        return {"hyper": _plain(self.trainer.hyper), "params": _plain(self.trainer.params)}


def _plain(value: Any) -> Any:
    return tree_map(lambda x: x.state_dict() if isinstance(x, torch.nn.Module) else x, value)


def _available(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, RuntimeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(f"device: {name} is not available ({cause}). Use cpu.") from None
