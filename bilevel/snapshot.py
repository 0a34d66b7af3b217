"""A trainer's saved state: what it holds, its stored format, and older formats."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from bilevel.state import Buffers, State
from bilevel.trees.structure import map_tensors
from solvers.errors import ConfigError
from solvers.inner.rules import Moments, carries_gradient
from solvers.report import Report, Status
from solvers.vectors import Layout

VERSION = 2


@dataclass(frozen=True)
class Record:
    """The measurements of one outer step, taken before it updated hyper."""

    step: int
    """The step's number, counted from 1."""
    outer_loss: float
    """The outer loss at this step's inner solution."""
    grad_norm: float
    """The hypergradient's norm before clipping, in free units where hyper has constraints."""
    report: Report
    """How far to trust this step's hypergradient."""
    metrics: dict[str, float]
    """The metrics that the outer loss returned beside its value."""
    hyper: dict[str, float] = field(default_factory=dict)
    """The values of each part of hyper with a constraint and at most 16 entries, by dotted name."""


@dataclass(frozen=True)
class Snapshot:
    state: State
    outer_moments: Moments
    data: dict[str, Any]
    random: dict[str, Any]
    warned: set[str]
    history: list[Record]

    def to_dict(self, hyper_names: list[str]) -> dict[str, Any]:
        """Copy the snapshot into tensors and plain values, which `weights_only=True` can load."""
        tensors = {
            "params": self.state.params,
            "hyper": dict(zip(hyper_names, self.state.hyper, strict=True)),
            "buffers": [list(group) for group in self.state.buffers],
            "inner_moments": self.state.moments,
            "outer_moments": self.outer_moments,
            "solver_memory": self.state.memory,
            "data": self.data,
            "random": self.random,
        }
        return {
            "version": VERSION,
            **map_tensors(lambda tensor: tensor.detach().clone(), tensors),
            "warned": sorted(self.warned),
            "history": [_store(record) for record in self.history],
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], hyper_names: list[str], like: State) -> Self:
        """Check that `saved` fits the problem of `like`, and take on its devices and dtypes."""
        if (version := saved.get("version")) not in (1, VERSION):
            raise ConfigError(
                f"This is not a Trainer state of version 1 or {VERSION}: its version is "
                f"{version!r}. If a newer bilevel wrote it, upgrade."
            )
        try:
            saved = _from_version_1(saved) if version == 1 else saved
            _require_same("hyper's names", sorted(saved["hyper"]), sorted(hyper_names))
            hyper = _fit("hyper", (saved["hyper"][name] for name in hyper_names), like.hyper)
            groups = zip(saved["buffers"], like.buffers, strict=True)
            state = State(
                _fit("params", [saved["params"]], [like.params])[0],
                [tensor.requires_grad_() for tensor in hyper],
                Buffers(*(_fit("buffers", values, own) for values, own in groups)),
                _converted(like.params, saved["inner_moments"]),
                _converted(like.params, saved["solver_memory"]),
            )
            saved_dtype = Layout(list(saved["hyper"].values())).dtype
            outer_moments = _converted(
                Layout(hyper).join(hyper), saved["outer_moments"], saved_dtype
            )
            history = [_restore(record) for record in saved["history"]]
            warned = set(saved["warned"])
            return cls(state, outer_moments, saved["data"], saved["random"], warned, history)
        except (KeyError, TypeError) as error:
            raise ConfigError(f"The Trainer state is incomplete: {error}.") from None


def _from_version_1(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Add the solver's own stream of batches, and keep `auto` on its first rules for choosing."""
    data = {**saved["data"], "solver": {"position": 0, "shuffle": [], "own": None}}
    memory = dict(saved["solver_memory"])
    if any(record["report"]["message"].startswith("auto chose") for record in saved["history"]):
        memory["first_rules"] = torch.tensor(True)
    return {**saved, "data": data, "solver_memory": memory}


def _require_same(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise ConfigError(
            f"The saved state is of another problem: {what} are {found}, not {wanted}."
        )


def _fit(what: str, values: Iterable[Tensor], like: Iterable[Tensor]) -> list[Tensor]:
    """Check the shapes of saved tensors, and copy them to the devices and dtypes of `like`."""
    values, like = list(values), list(like)
    _require_same(f"the shapes of {what}", *(list(map(_shape, g)) for g in (values, like)))
    return [value.to(own).clone() for value, own in zip(values, like, strict=True)]


def _shape(tensor: Tensor) -> tuple[object, ...]:
    return tuple(map(_shape, tensor.unbind()) if tensor.is_nested else tensor.shape)


def _converted(
    vector: Tensor, tensors: Mapping[str, Tensor], only: torch.dtype | None = None
) -> dict[str, Tensor]:
    """Copy tensors to the device and dtype of `vector`. With `only`, other dtypes are kept.

    Integers and scalars are counters, which keep their dtype. Scalars keep their device too.
    """

    def convert(tensor: Tensor) -> Tensor:
        follows = carries_gradient(tensor) and only in (None, tensor.dtype)
        dtype = vector.dtype if follows else tensor.dtype
        return tensor.to(vector.device if tensor.ndim else tensor.device, dtype, copy=True)

    return {name: convert(tensor) for name, tensor in tensors.items()}


def _store(record: Record) -> dict[str, Any]:
    report = {**vars(record.report), "status": str(record.report.status)}
    copies = {"metrics": dict(record.metrics), "hyper": dict(record.hyper)}
    return {**vars(record), "report": report, **copies}


def _restore(stored: Mapping[str, Any]) -> Record:
    report = Report(**{**stored["report"], "status": Status(stored["report"]["status"])})
    return Record(**{**stored, "report": report})
