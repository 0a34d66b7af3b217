"""The `[hyper]` table: where hyper starts, in natural units."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from bilevel.config.tables import flatten
from bilevel.problem import Problem
from bilevel.trees.structure import Structure
from solvers.errors import ConfigError, ProblemError
from solvers.settings import nearest


def by_part(given: Any) -> Any:
    """Numbers, or nested lists of them, by dotted name if hyper has parts."""
    if isinstance(given, Mapping):
        return {name: _numbers(value, f"{name}: ") for name, value in flatten(given).items()}
    return _numbers(given, "")


def with_hyper(problem: Problem, given: Any) -> Problem:
    """A number fills its whole tensor. Parts that are not named keep the problem's values."""
    hyper = Structure(problem.hyper, "hyper")
    tensors = dict(zip(hyper.names, hyper.tensors, strict=True))
    for name, value in (given if isinstance(given, dict) else {"": given}).items():
        if name not in tensors:
            hint = nearest(name, tensors) if any(tensors) else "It is one tensor: write hyper = ..."
            raise ConfigError(f"{hyper.label(name)}: the problem has no such tensor. {hint}")
        tensors[name] = _like(tensors[name], value, hyper.label(name))
    try:
        return replace(problem, hyper=hyper.export(list(tensors.values())))
    except ProblemError as error:
        raise ConfigError(f"hyper: {error}") from None


def _numbers(value: Any, where: str) -> Any:
    if isinstance(value, list | tuple):
        return [_numbers(entry, where) for entry in value]
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{where}give a finite number or a list of them, not {value!r}.")
    return number


def _like(tensor: Tensor, value: Any, label: str) -> Tensor:
    try:
        new = torch.tensor(value, dtype=tensor.dtype, device=tensor.device)
    except (TypeError, ValueError):  # rows of different lengths
        new = None
    if new is None or (new.ndim and new.shape != tensor.shape):
        raise ConfigError(f"{label}: give one number, or a list of shape {tuple(tensor.shape)}.")
    return new.expand_as(tensor).contiguous()
