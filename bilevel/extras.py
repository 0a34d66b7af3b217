"""The check for an optional dependency, whose error gives the install command."""

import importlib.util

from solvers.errors import BilevelError


def require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise BilevelError(
            f'This needs {module}. From a clone of the project, run: pip install ".[{extra}]"'
        )
