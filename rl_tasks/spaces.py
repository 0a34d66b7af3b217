"""Flattens a Dict or Tuple space into a list of its parts, and nests values back."""

from collections.abc import Iterator
from typing import Any

from gymnasium import spaces
from numpy.typing import NDArray

Array = NDArray[Any]
Path = tuple[str | int, ...]


def parts_of(space: spaces.Space[Any], path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield each leaf of a nested space, with the keys that lead to it."""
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
    """Nest `values`, one for each leaf, in the way that the space is nested."""
    if isinstance(space, spaces.Dict):
        return {key: assemble(inner, values) for key, inner in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(inner, values) for inner in space.spaces)
    return next(values)


def spans(widths: list[int]) -> list[slice]:
    """Return the slice of each part, when parts of these widths are concatenated."""
    return [slice(sum(widths[:index]), sum(widths[: index + 1])) for index in range(len(widths))]
