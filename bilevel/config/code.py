"""Find and call the function that a config names as `file.py:function` or `module:function`."""

import functools
import importlib
import importlib.util
import inspect
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from pydantic import TypeAdapter, ValidationError

from solvers.errors import ConfigError
from solvers.settings import nearest


def with_absolute_path(reference: str, folder: Path) -> str:
    """Look for the reference's file in `folder`, and then in the working directory."""
    source, _, name = reference.rpartition(":")
    if not source.endswith(".py"):
        return reference
    path = Path(source.replace("\\", "/")).expanduser()
    if (folder / path).exists() or not path.exists():
        path = folder / path
    return f"{path.resolve()}:{name}"


def find_function(reference: str) -> Callable[..., Any]:
    """Import the module, which runs its code, and look the function up."""
    source, _, name = reference.rpartition(":")
    if not (source.endswith(".py") or all(map(str.isidentifier, source.split(".")))):
        raise ConfigError(f"write file.py:function or package.module:function, not {reference!r}.")
    module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
    if not callable(getattr(module, name, None)):
        functions = [key for key, _ in inspect.getmembers(module, inspect.isfunction)]
        hint = nearest(name, functions) if functions else "It defines none."
        raise ConfigError(f"{source} has no function {name!r}. {hint}")
    return getattr(module, name)


def call(reference: str, arguments: Mapping[str, Any], seed: int) -> Any:
    """Seed the global generators and call the function, passing `seed` if it takes one."""
    function = find_function(reference)
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
    signature = inspect.signature(function)
    if "seed" in signature.parameters:
        arguments = {"seed": seed, **arguments}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        name = reference.rpartition(":")[2]
        raise ConfigError(f"arguments: they do not fit {name}{signature}: {error}.") from None
    return function(**{key: _typed(signature, key, value) for key, value in arguments.items()})


def _typed(signature: inspect.Signature, key: str, value: Any) -> Any:
    """Read quoted text, such as "0.5" or "false", as what the function's annotation asks for."""
    wanted = getattr(signature.parameters.get(key), "annotation", None)
    for kind in (bool, int, float):
        if isinstance(value, str) and wanted in (kind, kind.__name__):
            try:
                return TypeAdapter(kind).validate_python(value)
            except ValidationError:
                raise ConfigError(f"arguments.{key}: {value!r} is no {kind.__name__}.") from None
    return value


@functools.cache
def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise ConfigError(f"there is no file {path}. Paths start from the config's folder.")
    name = path.stem
    with _importable(path.parent):
        # Keep the file's own name if it is free, so that files beside it can import the module.
        while name in sys.modules or name in sys.stdlib_module_names:
            name += "_"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module


def _import_module(name: str) -> ModuleType:
    try:
        with _importable(Path.cwd()):
            return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ConfigError(
            f"there is no module {name!r}. Install it, or name its file as file.py:function."
        ) from None


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Put a folder first on `sys.path` during the block, and last on it afterwards."""
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
