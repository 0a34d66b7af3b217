"""BARFI (Gupta et al., 2023): learn how far to trust a heuristic reward, as a bi-level problem.

Names load on first use, so that importing the package does not load PyTorch or Gymnasium.
"""

import random
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from rl_tasks.old_pickles import register_old_modules

if TYPE_CHECKING:
    from rl_tasks.catalogue import TASKS
    from rl_tasks.run import Run
    from rl_tasks.settings import TrainingSettings
    from rl_tasks.task import Task
    from rl_tasks.training import METHODS, Training, train

__all__ = ["METHODS", "TASKS", "Run", "Task", "Training", "TrainingSettings", "train"]

_HOMES = {
    "METHODS": "training",
    "TASKS": "catalogue",
    "Run": "run",
    "Task": "task",
    "Training": "training",
    "TrainingSettings": "settings",
    "train": "training",
}

register_old_modules()
if sys.modules.get("gymnasium"):
    import_module("rl_tasks.environments")  # registers GridWorld


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for package in ("gymnasium", "numba"):
        if find_spec(package) is None:
            raise ModuleNotFoundError(
                f'rl_tasks needs {package}. From a clone of the project, run: pip install ".[rl]"',
                name=package,
            )
    saved = random.getstate()  # importing Rich draws from the global generator
    home = import_module(f"{__name__}.{_HOMES[name]}")
    random.setstate(saved)
    return getattr(home, name)


def __dir__() -> list[str]:
    return __all__
