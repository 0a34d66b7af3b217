"""Nested tables of settings, addressed by dotted keys such as `solver.max_iter`."""

from collections.abc import Callable, Mapping
from typing import Any

import tomli_w

from solvers.errors import ConfigError
from solvers.inner.optimizers import resolve_optimizer, resolve_outer_optimizer
from solvers.registry import resolve_solver
from solvers.settings import Settings

Table = dict[str, Any]

NULL = "null"
"""The text that stands for `None`, which TOML cannot express."""

CHOSEN_BY_NAME: dict[str, Callable[[Any], Settings]] = {
    "solver": resolve_solver,
    "optimizer": resolve_outer_optimizer,
    "inner_optimizer": resolve_optimizer,
}
"""In these tables, `name` decides which other keys are allowed."""


def flatten(table: Mapping[str, Any], is_leaf: Callable[[Any], bool] = lambda _: False) -> Table:
    flat: Table = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and not is_leaf(value):
            flat |= {f"{key}.{rest}": leaf for rest, leaf in flatten(value, is_leaf).items()}
        else:
            flat[key] = value
    return flat


def assign(table: Mapping[str, Any], key: str, value: Any) -> Table:
    head, dot, rest = key.partition(".")
    if not dot:
        return {**table, head: value}
    group = table.get(head) or {}
    if not isinstance(group, Mapping):
        raise ConfigError(f"{head}: this is a single value, so it has no setting {rest!r}.")
    return {**table, head: assign(group, rest, value)}


def override(table: Table, changes: Mapping[str, Any]) -> Table:
    """Return a copy of the table with changes by dotted key, as `--set` and `tune` make them.

    A newly named solver or optimiser keeps the settings that it shares with the old one.
    """
    changes = dict(changes)
    for group in CHOSEN_BY_NAME:
        if isinstance(table.get(group), str):
            table = {**table, group: {"name": table[group]}}
        if isinstance(changes.get(group), str):
            changes[f"{group}.name"] = changes.pop(group)
        if f"{group}.name" in changes and isinstance(old := table.get(group) or {}, dict):
            renamed = {group: {**old, "name": changes[f"{group}.name"]}}
            kept = [key for key in renamed[group] if applies(renamed, f"{group}.{key}")]
            table = {**table, group: {key: renamed[group][key] for key in kept}}
    for key, value in changes.items():
        table = assign(table, key, value)
    return table


def applies(table: Table, key: str) -> bool:
    """Return false if `key` is a setting that the table's solver or optimiser does not have."""
    group, _, setting = key.partition(".")
    if group not in CHOSEN_BY_NAME or setting in ("", "name") or not table.get(group):
        return True
    try:
        return setting in type(CHOSEN_BY_NAME[group](table[group].get("name"))).model_fields
    except ConfigError:
        return True  # validation will report the name


def as_toml(table: Mapping[str, Any]) -> str:
    def spell(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: spell(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [spell(item) for item in value]
        return NULL if value is None else value

    return tomli_w.dumps(spell(table))
