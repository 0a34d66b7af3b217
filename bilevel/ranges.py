"""Constraints on hyper, which is kept in its own units and updated in free (unconstrained) ones."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, transform_to
from torch.distributions.constraints import Constraint

from bilevel.trees.structure import Structure, leaves
from solvers.derivatives.autodiff import vjp
from solvers.errors import ProblemError
from solvers.settings import nearest
from solvers.vectors import Gradients, Tensors

Constraints = Constraint | Mapping[str, Any]

_MOST_LOGGED = 16


class Ranges:
    """Converts between hyper and its free coordinates, such as the log of a positive number."""

    def __init__(self, constraints: Constraints | None, hyper: Structure) -> None:
        self._hyper = hyper
        self._ranges: dict[int, tuple[Any, Transform]] = {}
        """The constraint and the transform from free units, by the index of a tensor of hyper."""
        if constraints is None:
            return
        declared = dict(leaves(constraints))
        known = {part for name in hyper.names for part in parts_holding(name)}
        for part, constraint in declared.items():
            if not isinstance(constraint, Constraint):
                raise ProblemError(
                    "constraints must be a torch.distributions.constraints object, or a dict of "
                    'them by name, as in {"lr": constraints.positive, "momentum": '
                    f"constraints.interval(0.5, 1)}}, but it holds {constraint!r}."
                )
            if part and part not in known:
                raise ProblemError(
                    f"constraints: hyper has no part {part!r}. {nearest(part, known)}"
                )
        for index, (name, tensor) in enumerate(zip(hyper.names, hyper.tensors, strict=True)):
            if found := [declared[part] for part in (*parts_holding(name), "") if part in declared]:
                self._ranges[index] = found[0], _transform(found[0], hyper.label(name), tensor)

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def require_inside(self, hyper: Tensors, when: str) -> None:
        """Raise unless hyper is strictly inside its constraints. `when` starts the message."""
        for index, (constraint, transform) in self._ranges.items():
            label, value = self._hyper.label(self._hyper.names[index]), hyper[index].detach()
            # The sigmoid's inverse clamps, and so hides a value that lies on a bound.
            is_inside = constraint.check(value).all() and not _on_bound(constraint, value).any()
            if not (is_inside and transform.inv(value).isfinite().all()):
                shown = f" is {value.item():.6g}, and" if value.numel() == 1 else ""
                raise ProblemError(
                    f"{when}, {label}{shown} must lie strictly inside {constraint}. Nothing can "
                    "move from a bound, so take a value near it, such as 1e-4 for 0."
                )

    def free(self, hyper: Tensors) -> list[Tensor]:
        free = list(hyper)
        for index, (_, transform) in self._ranges.items():
            free[index] = transform.inv(hyper[index].detach())
        return free

    def units(self, hyper: Tensors) -> list[Tensor]:
        """Return each entry's scale: 1 if it has a constraint or is zero, else min(|entry|, 1)."""
        return [
            torch.ones_like(t) if index in self._ranges else t.abs().clamp(max=1).where(t != 0, 1)
            for index, t in enumerate(hyper)
        ]

    def free_gradient(self, hyper: Tensors, gradients: Gradients) -> Gradients:
        found, free = list(gradients), self.free(hyper)
        for index, (_, transform) in self._ranges.items():
            with torch.enable_grad():
                leaf = free[index].detach().requires_grad_()
                (found[index],) = vjp([transform(leaf)], [leaf], [gradients[index]])
        return found

    def moved(self, hyper: Tensors, free: Tensors) -> list[Tensor]:
        """Return hyper at new free coordinates. An entry that would round to a bound stays put."""
        moved, old = list(free), self.free(hyper)
        for index, (constraint, transform) in self._ranges.items():
            new = transform(free[index])
            stuck = (transform.inv(new).isinf() & new.isfinite()) | _on_bound(constraint, new)
            stays = stuck | (free[index] == old[index])
            if transform.codomain.event_dim:  # the entries of a simplex, say, only move together
                stays = stuck.any() | stays.all()
            moved[index] = torch.where(stays, hyper[index].detach(), new)
        return moved

    def logged(self, hyper: Tensors) -> dict[str, float]:
        """Return the entries of each small tensor that has a constraint, by dotted name."""
        values: dict[str, float] = {}
        for index in self._ranges:
            if (tensor := hyper[index]).numel() <= _MOST_LOGGED:
                entries = tensor.item() if tensor.numel() == 1 else tensor.tolist()
                values |= dict(leaves(entries, self._hyper.names[index]))
        return values


def parts_holding(name: str) -> list[str]:
    """List a dotted name and its prefixes, longest first: `a.b.c`, `a.b`, `a`."""
    parts = name.split(".")
    return [".".join(parts[:end]) for end in range(len(parts), 0, -1)]


def _transform(constraint: Constraint, label: str, tensor: Tensor) -> Transform:
    try:
        transform = transform_to(constraint)
        fits = transform(transform.inv(tensor.detach())).shape == tensor.shape
        fits &= transform.inv(tensor.detach()).shape == tensor.shape
    except (NotImplementedError, RuntimeError, ValueError, IndexError):
        fits = False
    if not fits or tensor.ndim < constraint.event_dim:
        raise ProblemError(
            f"constraints: {label}, of shape {tuple(tensor.shape)}, cannot stay in {constraint}. "
            "Use a continuous one that fits, such as positive, interval(low, high) or simplex."
        )
    return transform


def _on_bound(constraint: Constraint, value: Tensor) -> Tensor:
    lower, upper = (getattr(constraint, end, torch.nan) for end in ("lower_bound", "upper_bound"))
    return (value == lower) | (value == upper)
