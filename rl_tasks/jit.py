"""Numba's compiler, with a cache that is never stale and never required."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk wherever something can be written."""

    def decorate(function: Any) -> Any:
        name = function.__qualname__
        try:
            # Numba watches the function's own file only, but it names the cache after the function.
            function.__qualname__ = f"{name}_{_digest(function)}"
            return njit(cache=True, **options)(function)
        except (OSError, RuntimeError):
            return njit(**options)(function)
        finally:
            function.__qualname__ = name

    return decorate


def _digest(function: Any) -> str:
    """Of its file, and of those whose compiled functions that file imports."""
    digest = hashlib.sha256(Path(inspect.getfile(function)).read_bytes())
    for value in list(function.__globals__.values()):
        if is_jitted(value) and value.py_func.__globals__ is not function.__globals__:
            digest.update(_digest(value.py_func).encode())
    return digest.hexdigest()[:8]
