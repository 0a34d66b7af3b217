"""Turn the pydantic fields of a settings class into Markdown tables."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from textwrap import indent
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeGuard, Union, get_args, get_origin

from main_settings import MAIN_SETTINGS
from mkdocs.exceptions import PluginError
from pydantic.fields import FieldInfo

from bilevel import Settings

Fields = Mapping[str, FieldInfo]

_HEADER = ("Setting", "Values", "Default", "Meaning")
_KINDS = {bool: "bool", int: "int", float: "float", str: "str", dict: "table", tuple: "list"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(" ".join(cell.split()) for cell in cells) + " |\n"

    return line(header) + line("---" for _ in header) + "".join(map(line, rows)) + "\n"


def settings_tables(fields: Fields, anchor: str, groups: Mapping[str, str] | None = None) -> str:
    """Tabulate the main settings, and then the others in a block that is folded away.

    Each row can be linked to as `#anchor.key`. `groups` gives the title of each key's table in the
    folded block.
    """
    rows = {
        key: (f"`{key}`{{#{anchor}.{key}}}", _values(field), _default(field), _meaning(field))
        for key, field in _flatten(fields)
    }
    if not rows:
        return "No settings.\n\n"
    main = MAIN_SETTINGS.get(anchor, tuple(rows))
    if unknown := [key for key in main if key not in rows]:
        raise PluginError(f"main_settings.py lists {unknown} for {anchor}, which has no such key.")

    others: dict[str, list[tuple[str, ...]]] = {}
    for key, row in rows.items():
        if key not in main:
            others.setdefault((groups or {}).get(key, ""), []).append(row)
    folded = "".join(
        (f"**{title}**\n\n" if title else "") + table(_HEADER, group)
        for title, group in others.items()
    )
    shown = table(_HEADER, (rows[key] for key in main))
    return shown + (folded and f'??? note "All other settings"\n\n{indent(folded, "    ")}')


def groups_in_source(settings: type[Settings]) -> dict[str, str]:
    """Map each field to the comment that heads its part of the class's source."""
    _, *parts = re.split(r"\n\n    # (.+)\n\n", inspect.getsource(settings))
    return {
        key: title
        for title, code in zip(parts[::2], parts[1::2], strict=True)
        for key in re.findall(r"^    (\w+):", code, re.M)
    }


def _flatten(fields: Fields, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Yield each field, and after a nested config table such as `[run]` its dotted keys."""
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
