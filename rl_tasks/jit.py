"""Numba's compiler, with a disk cache that notices changes in imported functions."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(**options: Any) -> Callable[[Function], Function]:
    """Like `numba.njit`, with a disk cache if there is a folder that can be written."""

    def decorate(function: Any) -> Any:
        name = function.__qualname__
        try:
            # Numba notices changes only in the function's own file. It names the cache after the
            # function, so a digest in that name also catches changes in the functions it calls.
            function.__qualname__ = f"{name}_{_digest(function)}"
            return njit(cache=True, **options)(function)
        except (OSError, RuntimeError):
            return njit(**options)(function)
        finally:
            function.__qualname__ = name

    return decorate


def _digest(function: Any) -> str:
    """Hash a function's file, and the files whose compiled functions that file imports."""
    digest = hashlib.sha256(Path(inspect.getfile(function)).read_bytes())
    for value in list(function.__globals__.values()):
        if is_jitted(value) and value.py_func.__globals__ is not function.__globals__:
            digest.update(_digest(value.py_func).encode())
    return digest.hexdigest()[:8]
