"""The job of the `bilevel` command, and the building of its `Problem` from a config."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from bilevel.config.code import call
from bilevel.config.schema import Config
from bilevel.problem import Problem
from bilevel.runs.job import Job
from bilevel.storage.metrics import Row
from bilevel.trainer import Trainer
from bilevel.trees.replica import substitute
from bilevel.trees.structure import Structure, leaves
from solvers.errors import ConfigError, ProblemError
from solvers.report import Status
from solvers.settings import nearest


class ProblemJob(Job):
    config_type = Config
    metric = "outer_loss"
    direction = "minimize"
    undoes_failed_work = True

    def __init__(self, config: Config) -> None:
        self.trainer = Trainer(
            build_problem(config),
            config.solver,
            config.optimizer,
            group_lr=config.group_lr,
            warm_start=config.warm_start,
            clip_grad_norm=config.clip_grad_norm,
        )

    @property
    def progress(self) -> int:
        return len(self.trainer.history)

    @property
    def diverged(self) -> bool:
        return self.trainer.history[-1].report.status is Status.DIVERGED

    def advance(self) -> list[Row]:
        record = self.trainer.step()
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

    def summary(self) -> dict[str, Any]:
        last = self.trainer.history[-1]
        return {"outer_loss": last.outer_loss, "report": str(last.report)}

    def result(self) -> dict[str, Any]:
        return {
            "hyper": _with_state_dicts(self.trainer.hyper),
            "params": _with_state_dicts(self.trainer.params),
        }


def build_problem(config: Config) -> Problem:
    """Call the config's function, and apply the keys that replace parts of its problem."""
    if config.problem is None:
        raise ConfigError(
            'problem: the config must name a function, as in problem = "file.py:function".'
        )
    problem = call(config.problem, config.arguments, config.seed)
    if not isinstance(problem, Problem):
        raise ConfigError(
            f"{config.problem} must return a bilevel.Problem, not {type(problem).__name__}."
        )
    given = {"inner_optimizer": config.inner_optimizer, "inner_steps": config.inner_steps}
    changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    problem = dataclasses.replace(problem, **changes)
    problem = problem if config.hyper is None else with_hyper(problem, config.hyper)
    return problem.to(_available(config.device)) if config.device else problem


def with_hyper(problem: Problem, given: Any) -> Problem:
    """Start hyper at a config's values. A number fills its tensor, and unnamed parts are kept."""
    hyper = Structure(problem.hyper, "hyper")
    tensors = dict(zip(hyper.names, hyper.tensors, strict=True))
    for name, value in (given if isinstance(given, dict) else {"": given}).items():
        if name not in tensors:
            hint = nearest(name, tensors) if any(tensors) else "It is one tensor: write hyper = ..."
            raise ConfigError(f"{hyper.label(name)}: the problem has no such tensor. {hint}")
        tensors[name] = _tensor_like(tensors[name], value, hyper.label(name))
    try:
        return dataclasses.replace(problem, hyper=hyper.export(list(tensors.values())))
    except ProblemError as error:
        raise ConfigError(f"hyper: {error}") from None


def _tensor_like(tensor: Tensor, value: Any, label: str) -> Tensor:
    try:
        new = torch.tensor(value, dtype=tensor.dtype, device=tensor.device)
    except (TypeError, ValueError):  # rows of different lengths
        new = None
    if new is None or (new.ndim and new.shape != tensor.shape):
        raise ConfigError(f"{label}: give one number, or a list of shape {tuple(tensor.shape)}.")
    return new.expand_as(tensor).contiguous()


def _with_state_dicts(tree: Any) -> Any:
    modules = (leaf for _, leaf in leaves(tree) if isinstance(leaf, nn.Module))
    return substitute(tree, {id(module): module.state_dict() for module in modules})


def _available(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, RuntimeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(f"device: {name} is not available ({cause}). Use cpu.") from None
