"""Change settings by dotted key, as `--set` and the search of `tune` do."""

from collections.abc import Callable, Mapping
from typing import Any

from bilevel.config.tables import Table, assign
from solvers.errors import ConfigError
from solvers.inner.optimizers import resolve_optimizer, resolve_outer_optimizer
from solvers.registry import resolve_solver
from solvers.settings import Settings

# Tables whose `name` decides which other keys they may have.
CHOSEN_BY_NAME: dict[str, Callable[[Any], Settings]] = {
    "solver": resolve_solver,
    "optimizer": resolve_outer_optimizer,
    "inner_optimizer": resolve_optimizer,
}


def override(table: Table, changes: Mapping[str, Any]) -> Table:
    """A changed copy. A new solver or optimiser keeps those old settings that it also has."""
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
    """False for a setting that the table's solver or optimiser does not have."""
    group, _, setting = key.partition(".")
    if group not in CHOSEN_BY_NAME or setting in ("", "name") or not table.get(group):
        return True
    try:
        return setting in type(CHOSEN_BY_NAME[group](table[group].get("name"))).model_fields
    except ConfigError:
        return True  # validation will report the name
