"""Solvers by name."""

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from solvers.base import Solver
from solvers.errors import ConfigError
from solvers.settings import choose

SolverSpec = str | Mapping[str, Any] | Solver
"""A solver given as a name, a mapping with `name`, or a settings object."""

Registered = TypeVar("Registered", bound=type[Solver])

_SOLVERS: dict[str, type[Solver]] = {}
_ALIASES = {
    "conjugategradient": "cg",
    "conjugategradients": "cg",
    "neumannseries": "neumann",
    "nyström": "nystrom",
    "unroll": "unrolled",
}


def register_solver(solver: Registered) -> Registered:
    """A class decorator that makes a solver selectable by the default of its `name` field."""
    if not (isinstance(solver, type) and issubclass(solver, Solver)):
        raise ConfigError(f"A solver must be a subclass of LinearSolver, not {solver!r}.")
    settings: type[Solver] = solver
    name = settings.model_fields["name"].default
    if not isinstance(name, str):
        raise ConfigError(f'{solver.__name__} needs a name. Give it the field name: str = "...".')
    if not solver.__module__.startswith("solvers."):
        _load_built_in()
    taken = _SOLVERS.get(name, solver)
    # The same class may be defined again, as when a notebook cell is rerun.
    if (taken.__module__, taken.__qualname__) != (solver.__module__, solver.__qualname__):
        raise ConfigError(f"The solver name {name!r} belongs to {taken.__name__}. Choose another.")
    _SOLVERS[name] = solver
    return solver


def registered_solvers() -> dict[str, type[Solver]]:
    """Return every solver's settings class, by name."""
    _load_built_in()
    return dict(sorted(_SOLVERS.items()))


def solver_named(name: str) -> type[Solver] | None:
    _load_built_in()
    return _SOLVERS.get(name)


def resolve_solver(spec: SolverSpec) -> Solver:
    """Return the solver that a name or a mapping with `name` stands for."""
    _load_built_in()
    return spec if isinstance(spec, Solver) else choose("solver", spec, _SOLVERS, _ALIASES)


@functools.cache
def _load_built_in() -> None:
    """Import every file of `methods`, so that a new solver needs no entry anywhere else."""
    for module in pkgutil.iter_modules([str(Path(__file__).with_name("methods"))]):
        importlib.import_module(f"solvers.methods.{module.name}")
