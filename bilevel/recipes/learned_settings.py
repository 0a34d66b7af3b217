"""What a recipe's `settings` function returns, checked and put in the optimiser's terms."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from torch import Tensor

from solvers.errors import ProblemError
from solvers.inner.plan import ByGroup
from solvers.inner.rules import Value
from solvers.settings import nearest
from solvers.vectors import Layout

_BELOW_ONE = {"beta1", "beta2", "alpha"}


def read_settings(given: object, known: Collection[str], groups: int, layout: Layout) -> ByGroup:
    """Check what a recipe's `settings` returned. `betas` becomes beta1 and beta2, as in `known`."""
    if not isinstance(given, Mapping):
        raise ProblemError(
            f'settings must return a dict, as in {{"lr": hyper["lr"]}}, not {type(given).__name__}.'
        )
    public = {"betas" if name.startswith("beta") else name for name in known}
    found: dict[str, Any] = {}
    for name, value in given.items():
        if name not in public:
            raise ProblemError(
                f"settings returned {name!r}, which is no continuous setting of this optimiser. "
                f"{nearest(name, public)}"
            )
        found |= _betas(value) if name == "betas" else {name: value}
    return {name: by_group(name, value, groups, layout) for name, value in found.items()}


def by_group(name: str, value: Any, groups: int, layout: Layout) -> Value | list[Value]:
    if not _is_several(value):
        return _scalar(name, value, layout)
    if len(value) != groups:
        raise ProblemError(
            f"{name} has {len(value)} values, but the optimiser has {groups} "
            f"group{'s' * (groups > 1)}. Give one value, or one for each group."
        )
    return [_scalar(name, own, layout) for own in value]


def _is_several(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, Tensor) and value.numel() != 1)


def _betas(value: Any) -> dict[str, Any]:
    several = _is_several(value) and len(value) > 0 and _is_several(value[0])
    pairs = value if several else [value]
    if not all(_is_several(pair) and len(pair) == 2 for pair in pairs):
        raise ProblemError("betas must be a pair, or a list with a pair for each group.")
    firsts, seconds = ([pair[index] for pair in pairs] for index in (0, 1))
    return (
        {"beta1": firsts, "beta2": seconds} if several else {"beta1": value[0], "beta2": value[1]}
    )


def _scalar(name: str, value: Any, layout: Layout) -> Value:
    is_tensor = isinstance(value, Tensor) and value.numel() == 1
    if not is_tensor and (not isinstance(value, Real) or isinstance(value, bool)):
        raise ProblemError(
            f"{name} must be a number or a tensor with one entry, not "
            f"{getattr(value, 'shape', value)!r}. For a rate for each weight, use inner_lr."
        )
    number = value.item() if is_tensor else float(value)
    limit = 1 if name in _BELOW_ONE else math.inf
    if not (0 <= number < limit or (number == math.inf and name.startswith("clip"))):
        wanted = "from 0 to below 1" if name in _BELOW_ONE else "finite, and 0 or more"
        raise ProblemError(
            f"settings gave {name}={number:.6g}, but it must be {wanted}. Keep hyper in its range "
            "with Problem(constraints=...)."
        )
    if not is_tensor:
        return number
    return (value.reshape(()) if value.ndim else value).to(layout.device, layout.dtype)
