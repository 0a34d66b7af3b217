"""Gradient-based bi-level optimisation for PyTorch."""

import importlib
import importlib.util
import random
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bilevel.checking.diagnosis import Diagnosis, check
    from bilevel.config import Config, load_config
    from bilevel.gradient import Hypergradient, hypergradient, solve
    from bilevel.loop import Result, optimize
    from bilevel.mixture.mixture import Mixture
    from bilevel.outer_update import OuterRule
    from bilevel.problem import Problem
    from bilevel.recipes.recipe import Recipe
    from bilevel.snapshot import Record
    from bilevel.trainer import Trainer
    from solvers.curvature.products import Curvature
    from solvers.derivatives.outputs import mark_outputs
    from solvers.errors import (
        BilevelError,
        BilevelWarning,
        ConfigError,
        NonFiniteError,
        ProblemError,
    )
    from solvers.linear import LinearSolution, LinearSolver
    from solvers.registry import register_solver, registered_solvers, resolve_solver
    from solvers.report import Report, Status
    from solvers.settings import Settings

__version__ = "0.1.0"

__all__ = [
    "BilevelError",
    "BilevelWarning",
    "Config",
    "ConfigError",
    "Curvature",
    "Diagnosis",
    "Hypergradient",
    "LinearSolution",
    "LinearSolver",
    "Mixture",
    "NonFiniteError",
    "OuterRule",
    "Problem",
    "ProblemError",
    "Recipe",
    "Record",
    "Report",
    "Result",
    "Settings",
    "Status",
    "Trainer",
    "check",
    "hypergradient",
    "load_config",
    "mark_outputs",
    "optimize",
    "register_solver",
    "registered_solvers",
    "resolve_solver",
    "solve",
]

# Names load on first use, so that the commands' --help need not wait for torch.
_MODULES = {
    "bilevel.config": "Config load_config",
    "bilevel.checking.diagnosis": "Diagnosis check",
    "bilevel.gradient": "Hypergradient hypergradient solve",
    "bilevel.mixture.mixture": "Mixture",
    "bilevel.loop": "Result optimize",
    "bilevel.outer_update": "OuterRule",
    "bilevel.problem": "Problem",
    "bilevel.recipes.recipe": "Recipe",
    "bilevel.snapshot": "Record",
    "bilevel.trainer": "Trainer",
    "solvers.curvature.products": "Curvature",
    "solvers.derivatives.outputs": "mark_outputs",
    "solvers.errors": "BilevelError BilevelWarning ConfigError NonFiniteError ProblemError",
    "solvers.linear": "LinearSolution LinearSolver",
    "solvers.registry": "register_solver registered_solvers resolve_solver",
    "solvers.report": "Report Status",
    "solvers.settings": "Settings",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            _require_our_solvers()
            draws = random.getstate()  # importing Rich draws from Python's global generator
            globals()[name] = getattr(importlib.import_module(module), name)
            random.setstate(draws)
            return globals()[name]
    raise AttributeError(f"module 'bilevel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _require_our_solvers() -> None:
    """Fail clearly if a user's own `solvers` module hides the package of that name."""
    found = importlib.util.find_spec("solvers")
    ours = Path(__file__).resolve().parents[1] / "solvers" / "__init__.py"
    if found and found.origin and Path(found.origin).resolve() != ours:
        raise ImportError(
            f"{found.origin} shadows the package `solvers`, which is part of bilevel. "
            "Rename that file or folder, or take it off the import path."
        )


_require_our_solvers()
