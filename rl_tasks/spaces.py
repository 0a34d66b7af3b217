"""A Dict or Tuple space as a flat list of its parts, and back."""

from collections.abc import Iterator
from typing import Any

from gymnasium import spaces

Path = tuple[str | int, ...]


def parts_of(space: spaces.Space[Any], path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each space that holds no other, with the keys that lead to it."""
    if isinstance(space, spaces.Dict):
        for key, inner in space.spaces.items():
            yield from parts_of(inner, (*path, key))
    elif isinstance(space, spaces.Tuple):
        for index, inner in enumerate(space.spaces):
            yield from parts_of(inner, (*path, index))
    else:
        yield path, space


def pick(value: Any, path: Path) -> Any:
    for key in path:
        value = value[key]
    return value


def assemble(space: spaces.Space[Any], values: Iterator[Any]) -> Any:
    """One value for each part, nested as the space is."""
    if isinstance(space, spaces.Dict):
        return {key: assemble(inner, values) for key, inner in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(inner, values) for inner in space.spaces)
    return next(values)


def spans(widths: list[int]) -> list[slice]:
    """Where each part lies, when they are laid end to end."""
    return [slice(sum(widths[:index]), sum(widths[: index + 1])) for index in range(len(widths))]
