"""The rows that a study reports, and the check that its contenders agree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

Run = Callable[[], Sequence[Tensor]]
Contenders = Mapping[str, Run]
"""Functions that compute the same hypergradient, by name."""

GUARDED_CALLS = 32
"""The number of first calls on a problem, or steps of a trainer, that the guards slow down."""


@dataclass(frozen=True)
class TableRow:
    """One line of a study's table. The results files store these fields by name."""

    workload: str
    what: str
    value: str
    ratio: float | None = None
    """The figure in `value` as a number, if the row compares two contenders."""


def require_agreement(contenders: Contenders, tolerance: float) -> float:
    """Return the largest relative distance from the first gradient, or raise if it is too large."""
    gradients = {
        name: torch.cat([_flat(part) for part in run()]) for name, run in contenders.items()
    }
    reference = next(iter(gradients.values()))
    distances = {
        name: ((gradient - reference).norm() / reference.norm()).item()
        for name, gradient in gradients.items()
    }
    if not all(distance <= tolerance for distance in distances.values()):
        raise ArithmeticError(f"The gradients disagree: {distances}")
    return max(distances.values())


def _flat(part: Tensor) -> Tensor:
    return (part if isinstance(part, Tensor) else from_dlpack(part)).flatten()
