"""Fill in the pages of `docs/reference/` from the code.

A list item that is just a public name becomes its entry, and `<!-- generate: NAME ARGUMENT -->`
becomes what that function of `_GENERATORS` returns. `<!-- other names of PACKAGE -->` lists the
public names that the page has not placed. As plain Markdown, such a page is an index.
"""

import importlib
import inspect
import json
import pkgutil
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import typer
from mkdocs.structure.pages import Page
from settings_tables import groups_in_source, settings_tables, table

import bilevel
from solvers.inner.optimizers import ALL_OPTIMIZERS

_ENTRY = re.compile(r"^- `((?:bilevel|rl_tasks)\.[\w.]+)`$", re.M)
_DIRECTIVE = re.compile(r"^<!-- generate: (.+) -->$", re.M)
_OTHER_NAMES = re.compile(r"^<!-- other names of (\w+) -->$", re.M)

# The base class of both commands' configs, which declares the keys that they share.
_SHARED_CONFIG: Any = bilevel.Config.__base__

# Only the library creates these classes, so their entries omit the constructor.
_RETURNED = {"Curvature", "Diagnosis", "Hypergradient", "Record", "Report", "Result", "Run"}
_MACHINERY = ("model_config", "pull_back")
_FOR_BUILT_IN_SOLVERS = ("examples", "first_derivative", "keep", "undamped_and_mixed")


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if not page.file.src_uri.startswith("reference/"):
        return markdown

    def generate(directive: re.Match[str]) -> str:
        name, *arguments = directive[1].split()
        return _GENERATORS[name](*arguments)

    listed = _ENTRY.findall(markdown)
    markdown = _OTHER_NAMES.sub(lambda match: _other_names(match[1], listed), markdown)
    markdown = _ENTRY.sub(lambda match: _entry(match[1]), markdown)
    return _DIRECTIVE.sub(generate, markdown)


def _other_names(package: str, listed: list[str]) -> str:
    names = [f"{package}.{name}" for name in importlib.import_module(package).__all__]
    items = "".join(f"- `{name}`\n" for name in names if name not in listed)
    return items and f"## Other names\n\n{items}"


def _entry(path: str) -> str:
    found, after = pkgutil.resolve_name(path), ""
    options: dict[str, Any] = {"merge_init_into_class": path.split(".")[-1] not in _RETURNED}
    if isinstance(found, type) and issubclass(found, bilevel.Settings):
        hidden = "|".join([*found.model_fields, *_MACHINERY])  # fields go in a table
        options["filters"] = ["!^_", f"!^({hidden})$"]
        if found is bilevel.Config:
            options["members"], after = False, "Its fields are the [config keys](config.md).\n"
        elif found.model_fields:
            after = settings_tables(found.model_fields, path, groups_in_source(found))
    elif found is bilevel.Curvature:
        options["filters"] = ["!^_(?!_call__)", f"!^({'|'.join(_FOR_BUILT_IN_SOLVERS)})$"]
    elif isinstance(found, Mapping | tuple):
        after = ", ".join(f"`{name}`" for name in found) + "\n"
    return f"::: {path}\n    options: {json.dumps(options)}\n\n{after}"


def _choices(classes: Mapping[str, type[bilevel.Settings]]) -> str:
    """Write a section for each class, with its own settings before the inherited ones."""
    sections = []
    for name, kind in classes.items():
        declared = [key for base in kind.__mro__ for key in inspect.get_annotations(base)]
        fields = {key: kind.model_fields[key] for key in declared if key in kind.model_fields}
        del fields["name"]
        sections.append(f"## `{name}`\n\n{inspect.getdoc(kind)}\n\n{settings_tables(fields, name)}")
    return "".join(sections)


def _own_keys(command: str, config: str) -> str:
    """Tabulate the keys that a command's config adds to the shared ones, or declares again."""
    kind = pkgutil.resolve_name(config)
    own = inspect.get_annotations(kind)
    return settings_tables({k: f for k, f in kind.model_fields.items() if k in own}, command)


def _command(name: str) -> str:
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    module = project["project"]["scripts"][name].partition(":")[0]
    group: Any = typer.main.get_command(importlib.import_module(module).app)
    subcommands = (
        _verb(f"{name} {subcommand}", command) for subcommand, command in group.commands.items()
    )
    return f"{group.help}\n\n{''.join(subcommands)}"


def _verb(name: str, command: Any) -> str:
    usage, rows = [name], []
    for parameter in command.params:
        word = parameter.metavar or parameter.name.upper()
        if parameter.param_type_name == "argument":
            word += "..." if parameter.nargs < 0 else ""
            usage.append(word if parameter.required else f"[{word}]")
        else:
            word = " ".join([*parameter.opts, *([] if parameter.is_flag else [word])])
        notes = [parameter.help or ""]
        if parameter.default is not None and parameter.default is not False:
            notes.append(f"By default {parameter.default}.")
        if parameter.multiple:
            notes.append("It may be repeated.")
        rows.append((f"`{word}`", " ".join(notes)))
    if len(rows) >= len(usage):
        usage.append("[OPTIONS]")
    listing = table(("Argument or option", "Meaning"), rows) if rows else ""
    return f"### `{name}`\n\n{command.help}\n\n```text\n{' '.join(usage)}\n```\n\n{listing}"


_GENERATORS: dict[str, Callable[..., str]] = {
    "command": _command,
    "optimisers": lambda: _choices(ALL_OPTIMIZERS),
    "own_keys": _own_keys,
    "shared_keys": lambda: settings_tables(_SHARED_CONFIG.model_fields, "both"),
    "solvers": lambda: _choices(bilevel.registered_solvers()),
}
