"""Find and replace the tensors in containers, dataclasses and plain objects."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import types
from collections import UserList, deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from bilevel.trees.replica import refill

OBJECTS = 2
"""How many levels of plain objects are opened. Deeper ones, such as a dataset that a batch refers
to, are not part of the batch."""

Split = Callable[[Any, int], tuple[dict[Any, Any], int]]
"""A rule for opening one value, such as `parts` or `items`."""
Keys = tuple[Any, ...]
Ids = tuple[int, ...]
Node = tuple[Keys, Any, dict[Any, Any]]
"""The keys that lead from the root to a value, the value, and the value's parts."""

_LEAVES = (Tensor, np.ndarray, str, int, float, nn.Module, type, types.ModuleType)
_SEQUENCES = (list, tuple, deque)


def parts(value: Any, objects: int = OBJECTS) -> tuple[dict[Any, Any], int]:
    """Return what `value` holds by key, index or attribute, and the levels of objects left."""
    if isinstance(value, _LEAVES):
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


def items(value: Any, objects: int = 0) -> tuple[dict[Any, Any], int]:
    """Like `parts`, but open only mappings, lists and tuples. Named tuples give their fields."""
    if isinstance(value, (list, tuple)):
        fields = getattr(value, "_fields", None)
        return dict(zip(fields, value, strict=True) if fields else enumerate(value)), objects
    if type(value) is not Tensor and isinstance(value, Mapping):  # the first test is the faster
        return dict(value.items()), objects
    return {}, objects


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
    """Return the closure variables of a function and, outside torch, the globals that it names."""
    is_in_torch = str(function.__module__).startswith("torch.")
    names, space = () if is_in_torch else _names_in(function.__code__), function.__globals__
    found = {name: space[name] for name in names if name in space}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            found[name] = cell.cell_contents
    return found


def accepts(function: Any, arguments: int) -> bool:
    """Return whether `function` takes this many arguments, or has no signature to tell by."""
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


def walk(value: Any, split: Split = parts, objects: int = OBJECTS) -> list[Node]:
    """List `value` and everything in it, depth first. A reference cycle is not followed."""
    nodes: list[Node] = []
    _visit(value, split, objects, (), (), nodes)
    return nodes


def _visit(
    value: Any, split: Split, objects: int, keys: Keys, above: Ids, nodes: list[Node]
) -> None:
    held, objects = split(value, objects)
    nodes.append((keys, value, held))
    for key, part in held.items():
        if type(part) is Tensor:  # the usual leaf, which is not worth a call
            nodes.append(((*keys, key), part, {}))
        elif id(part) not in above:
            _visit(part, split, objects, (*keys, key), (*above, id(value)), nodes)


def contents(value: Any, objects: int = OBJECTS, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every leaf in `value` with its dotted path. An empty container is not a leaf."""
    for keys, node, held in walk(value, parts, objects):
        if not held and not isinstance(node, (dict, *_SEQUENCES)):
            yield ".".join((path, *map(str, keys))), node


def tensors_in(value: Any, objects: int = OBJECTS) -> list[Tensor]:
    """Return the distinct tensors in `value`, in the order of `contents`."""
    nodes = walk(value, parts, objects)
    return list({id(node): node for _, node, _ in nodes if isinstance(node, Tensor)}.values())


def with_tensors(value: Any, tensors: Mapping[int, Any], objects: int = OBJECTS) -> Any:
    """Copy `value` with new tensors, which `tensors` holds under the ids of the old ones."""
    return replace_each(value, lambda tensor: tensors.get(id(tensor), tensor), parts, objects)


def replace_each(
    value: Any,
    function: Callable[[Tensor], Any],
    split: Split = parts,
    objects: int = OBJECTS,
    above: Ids = (),
) -> Any:
    """Copy `value` with `function` applied to each occurrence of a tensor.

    Every container and object keeps its type, and is copied only if a tensor in it changes.
    """
    if isinstance(value, Tensor):
        return function(value)
    held, objects = split(value, objects)
    changed: dict[Any, Any] = {}
    for key, part in held.items():
        if id(part) not in above:
            new = replace_each(part, function, split, objects, (*above, id(value)))
            if new is not part:
                changed[key] = new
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
    if isinstance(new, dict) and hasattr(new, "__dict__"):  # some mirror their items as attributes
        vars(new).update({key: part for key, part in changed.items() if key in vars(new)})
    return new
