"""The tensors in a batch, whatever holds them: containers, dataclasses or plain objects."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import types
from collections import UserList, deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from bilevel.trees.replica import refill

OBJECTS = 2
"""How many levels of plain objects are looked into. Below lies what a batch only refers to."""

_CLOSED = (Tensor, np.ndarray, str, int, float, nn.Module, type, types.ModuleType)
_SEQUENCES = (list, tuple, deque)


def parts(value: Any, objects: int = OBJECTS) -> tuple[dict[Any, Any], int]:
    """What `value` holds by key, index or attribute, and the levels of objects that are left."""
    if isinstance(value, _CLOSED):
        return {}, objects
    if isinstance(value, PackedSequence):  # torch needs its batch_sizes on the CPU
        return {k: v for k, v in value._asdict().items() if k != "batch_sizes"}, objects
    if isinstance(value, dict | types.MappingProxyType):
        return dict(value), objects
    if isinstance(value, _SEQUENCES):
        return dict(enumerate(value)), objects
    if isinstance(value, Mapping | UserList) or dataclasses.is_dataclass(value):
        return attributes(value), objects
    return (attributes(value), objects - 1) if objects else ({}, 0)


def attributes(value: Any) -> dict[str, Any]:
    slots = (
        name
        for kind in type(value).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType)
    )
    held = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return held | dict(getattr(value, "__dict__", {}))


def captured(function: types.FunctionType) -> dict[str, Any]:
    """The variables that it reads from its closure and, unless it is torch's, from its module."""
    is_torchs = str(function.__module__).startswith("torch.")
    names, space = () if is_torchs else _names_in(function.__code__), function.__globals__
    found = {name: space[name] for name in names if name in space}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            found[name] = cell.cell_contents
    return found


def accepts(function: Any, arguments: int) -> bool:
    """Whether it can be called with so many. A built-in without a signature may be."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (part for part in code.co_consts if isinstance(part, types.CodeType))
    return (*code.co_names, *(name for part in nested for name in _names_in(part)))


def contents(
    value: Any, objects: int = OBJECTS, path: str = "", above: tuple[int, ...] = ()
) -> Iterator[tuple[str, Any]]:
    """Everything in `value` that holds nothing else, with its dotted path."""
    held, objects = parts(value, objects)
    if not held and not isinstance(value, (dict, *_SEQUENCES)):
        yield path, value
    for key, part in held.items():
        if id(part) not in above:
            yield from contents(part, objects, f"{path}.{key}", (*above, id(value)))


def tensors_in(value: Any, objects: int = OBJECTS) -> list[Tensor]:
    """Each one once."""
    found = {id(leaf): leaf for _, leaf in contents(value, objects) if isinstance(leaf, Tensor)}
    return list(found.values())


def with_tensors(
    value: Any, tensors: Mapping[int, Any], objects: int = OBJECTS, above: tuple[int, ...] = ()
) -> Any:
    """A copy of the same type with other tensors, by the ids of the old. `value` stays as it is."""
    if isinstance(value, Tensor):
        return tensors.get(id(value), value)
    held, objects = parts(value, objects)
    changed: dict[Any, Any] = {}
    for key, part in held.items():
        if id(part) not in above:
            new = with_tensors(part, tensors, objects, (*above, id(value)))
            changed |= {} if new is part else {key: new}
    return _with_parts(value, held, changed) if changed else value


def _with_parts(value: Any, held: dict[Any, Any], changed: dict[Any, Any]) -> Any:
    if isinstance(value, PackedSequence):
        return value._replace(**changed)
    if isinstance(value, types.MappingProxyType):
        return types.MappingProxyType(held | changed)
    if isinstance(value, _SEQUENCES):
        return refill(value, list((held | changed).values()))
    new = copy.copy(value)
    assign: Any = type(new).__setitem__ if isinstance(new, dict) else object.__setattr__
    for key, part in changed.items():
        assign(new, key, part)
    if isinstance(new, dict) and hasattr(new, "__dict__"):  # it may mirror its items as attributes
        vars(new).update({key: part for key, part in changed.items() if key in vars(new)})
    return new
