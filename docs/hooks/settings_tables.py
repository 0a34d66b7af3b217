"""A class of settings as a Markdown table, from its pydantic fields."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeGuard, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from bilevel import Settings

Fields = Mapping[str, FieldInfo]

_KINDS = {bool: "bool", int: "int", float: "float", str: "str", dict: "table", tuple: "list"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(" ".join(cell.split()) for cell in cells) + " |\n"

    return line(header) + line("---" for _ in header) + "".join(map(line, rows)) + "\n"


def settings_table(fields: Fields, anchor: str) -> str:
    """Each row can be linked to as `#anchor.key`."""
    rows = [
        (f"`{key}`{{#{anchor}.{key}}}", _values(field), _default(field), _meaning(field))
        for key, field in _flatten(fields)
    ]
    return table(("Setting", "Values", "Default", "Meaning"), rows) if rows else "No settings.\n\n"


def grouped_tables(settings: type[Settings], anchor: str) -> str:
    """A table for each run of fields that a comment of its own heads in the source."""
    first, *rest = re.split(r"\n\n    # (.+)\n\n", inspect.getsource(settings))
    sections = [("", first), *zip(rest[::2], rest[1::2], strict=True)]
    groups: dict[str, dict[str, FieldInfo]] = {}
    for key, field in settings.model_fields.items():
        title = next((title for title, code in sections if f"\n    {key}:" in f"\n{code}"), "")
        groups.setdefault(title, {})[key] = field
    return "".join(
        (f"#### {title}\n\n" if title else "") + settings_table(fields, anchor)
        for title, fields in groups.items()
    )


def _flatten(fields: Fields, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """A config's own tables, such as `[run]`, are followed by their keys."""
    for key, field in fields.items():
        yield prefix + key, field
        for kind in (field.annotation, *get_args(field.annotation)):
            if _is_settings(kind) and kind.__module__.startswith("bilevel.config"):
                yield from _flatten(kind.model_fields, f"{prefix}{key}.")


def _is_settings(kind: Any) -> TypeGuard[type[Settings]]:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, Settings)


def _meaning(field: FieldInfo) -> str:
    return (field.description or "").replace("|", "\\|")


def _values(field: FieldInfo) -> str:
    return _describe(field.annotation) + _bounds(field.metadata)


def _describe(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return _describe(parts[0]) + _bounds(parts[1:])
    if origin is Literal:
        return ", ".join(f"`{part}`" for part in parts)
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_describe(part) for part in parts if part is not NoneType))
    if _is_settings(kind):
        return "name or table" if kind is Settings or "name" in kind.model_fields else "table"
    return _KINDS.get(origin or kind) or getattr(kind, "__name__", str(kind))


def _bounds(metadata: Iterable[Any]) -> str:
    rules = [rule for item in metadata for rule in getattr(item, "metadata", [item])]
    return ",".join(
        f"&nbsp;{sign}&nbsp;{getattr(rule, name)}"
        for rule in rules
        for name, sign in _BOUNDS.items()
        if hasattr(rule, name)
    )


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, Settings):
        given = value.model_dump(exclude_unset=True)
        return ", ".join(f"`{v}`" if k == "name" else f"`{k}={v}`" for k, v in given.items())
    if value is None or value == {}:
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"
