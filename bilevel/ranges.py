"""Constraints on hyper, which is kept in natural units and updated in unbounded, free ones."""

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
        self._names, self._labels = hyper.names, hyper.labels
        self._constraints: list[Any] = [None] * len(hyper.names)
        self._transforms: list[Transform | None] = [None] * len(hyper.names)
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
        self._constraints = [
            next((declared[part] for part in (*parts_holding(name), "") if part in declared), None)
            for name in hyper.names
        ]
        self._transforms = [
            None if constraint is None else _transform(constraint, label, tensor)
            for constraint, label, tensor in zip(
                self._constraints, hyper.labels, hyper.tensors, strict=True
            )
        ]

    def __bool__(self) -> bool:
        return any(self._transforms)

    def require_inside(self, hyper: Tensors, when: str) -> None:
        """Raise unless hyper is strictly inside its constraints. `when` starts the message."""
        for label, constraint, transform, tensor in zip(
            self._labels, self._constraints, self._transforms, hyper, strict=True
        ):
            if transform is None or constraint is None:
                continue
            value = tensor.detach()
            # The sigmoid's inverse clamps, and so hides a value that lies on a bound.
            bounds = [getattr(constraint, end, torch.nan) for end in ("lower_bound", "upper_bound")]
            on_bound = any(bool((value == bound).any()) for bound in bounds)
            if on_bound or not (constraint.check(value).all() and _is_inside(transform, value)):
                shown = f" is {value.item():.6g}, and" if value.numel() == 1 else ""
                raise ProblemError(
                    f"{when}, {label}{shown} must lie strictly inside {constraint}. Nothing can "
                    "move from a bound, so take a value near it, such as 1e-4 for 0."
                )

    def free(self, hyper: Tensors) -> list[Tensor]:
        pairs = zip(self._transforms, hyper, strict=True)
        return [tensor if t is None else t.inv(tensor.detach()) for t, tensor in pairs]

    def units(self, hyper: Tensors) -> list[Tensor]:
        """Return each free coordinate's scale: 1, or an unconstrained entry's size if smaller."""
        return [
            torch.ones_like(tensor) if t else tensor.abs().clamp(max=1).where(tensor != 0, 1)
            for t, tensor in zip(self._transforms, hyper, strict=True)
        ]

    def free_gradient(self, hyper: Tensors, gradients: Gradients) -> Gradients:
        """Convert a gradient by hyper to a gradient by the free coordinates."""
        found = list(gradients)
        for index, (transform, free) in enumerate(
            zip(self._transforms, self.free(hyper), strict=True)
        ):
            if transform is not None:
                with torch.enable_grad():
                    leaf = free.detach().requires_grad_()
                    (found[index],) = vjp([transform(leaf)], [leaf], [gradients[index]])
        return found

    def moved(self, hyper: Tensors, free: Tensors) -> list[Tensor]:
        """Return hyper at new free coordinates. An entry that would round to a bound stays put."""
        moved = list(free)
        for index, (transform, old) in enumerate(
            zip(self._transforms, self.free(hyper), strict=True)
        ):
            if transform is None:
                continue
            new, constraint = transform(free[index]), self._constraints[index]
            stuck = transform.inv(new).isinf() & new.isfinite()
            for end in ("lower_bound", "upper_bound"):
                stuck |= new == getattr(constraint, end, torch.nan)
            stays = stuck | (free[index] == old)
            if transform.codomain.event_dim:  # the entries of a simplex, say, only move together
                stays = stuck.any() | stays.all()
            moved[index] = torch.where(stays, hyper[index].detach(), new)
        return moved

    def logged(self, hyper: Tensors) -> dict[str, float]:
        """Return the entries of each small tensor that has a constraint, by dotted name."""
        values: dict[str, float] = {}
        for name, transform, tensor in zip(self._names, self._transforms, hyper, strict=True):
            if transform is not None and tensor.numel() <= _MOST_LOGGED:
                entries = tensor.item() if tensor.numel() == 1 else tensor.tolist()
                values |= dict(leaves(entries, name))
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


def _is_inside(transform: Transform, value: Tensor) -> bool:
    return bool(transform.inv(value).isfinite().all())
