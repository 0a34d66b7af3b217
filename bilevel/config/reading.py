"""Read TOML, YAML or JSON into plain tables, however the file was saved."""

import json
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from bilevel.config.tables import NULL, Table
from solvers.errors import ConfigError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_VALUES = 10_000

_TOO_DEEP = f"is nested too deeply: the limit is {MAX_DEPTH} levels."
_TOO_MANY = f"is too large: the limit is {MAX_VALUES:,} values, with any YAML aliases expanded."
_COMMA = "Write decimals with a point, not a comma, and no separators."

_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_QUOTED_OR_HARD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)|[\xa0\u202f]""")

# tomllib takes quadratic time over a long dotted key, so one is refused before parsing.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*\.[ \t]*){{{MAX_DEPTH}}}", re.M)

# For a line that does not parse, the first pattern that matches gives the advice.
_ADVICE = {
    _UNDECODED: "Save the file as UTF-8.",
    r"^(//|/\*|```)": "Remove this line.",
    r"^[}\]]": "Is there a comma too many before it?",
    r"[=:]\s*[-+]?\d+,\d": _COMMA,
    r"[=:]\s*[-+]?\.\d": "Write a zero before the decimal point.",
    r"[=:]\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"[“”„‘’]": 'Use straight quotes (").',
    r'"[^"]*\\': "Write a path with forward slashes.",
    r"""[=:]\s*[^\W\d][^"']*$""": "Put text in double quotes.",
}


def read_file(path: Path) -> Table:
    """Read the table in a file. Errors do not name the file: the caller adds its name."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}.") from None
    if path.suffix.lower() not in _PARSERS:
        raise ConfigError(f"a config file's name must end in one of: {', '.join(_PARSERS)}.")
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"is too large: a config file may have up to {MAX_BYTES // 1024} KiB.")

    # Bytes of a legacy code page are harmless in a comment. Elsewhere `plain` refuses them.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text).lstrip("\N{BYTE ORDER MARK}")
    # Text pasted from a web page has no-break spaces. Those inside quotes are kept.
    text = _QUOTED_OR_HARD_SPACE.sub(lambda found: found[1] or " ", text)
    table = _parse(_PARSERS[path.suffix.lower()], text) if text.strip() else None
    if not isinstance(table, dict | None):
        raise ConfigError(f"must hold keys with values, not {table!r:.40}.")
    return table or {}


def read_value(text: str) -> Any:
    """Read a value from the command line, which may be written as in TOML or as in YAML."""
    try:
        return plain(_parse(_parse_toml, f"value = {text}")["value"])
    except ConfigError:
        return plain(_parse(_parse_yaml, text))


def plain(root: Any) -> Any:
    """Copy nested mappings and sequences as dicts and lists, and enforce the size limits."""
    count = 0

    def copy(value: Any, path: tuple[str, ...], depth: int) -> Any:
        nonlocal count
        count += 1
        if depth > MAX_DEPTH or count > MAX_VALUES:
            raise ConfigError(_TOO_DEEP if depth > MAX_DEPTH else _TOO_MANY)
        if isinstance(value, Mapping):
            if isinstance(value, _JsonObject) and value.repeated:
                raise ConfigError(f"{'.'.join((*path, value.repeated))}: duplicate key. Keep one.")
            return {str(key): copy(value[key], (*path, str(key)), depth + 1) for key in value}
        if isinstance(value, list | tuple):
            return [copy(item, path, depth + 1) for item in value]
        if isinstance(value, str) and _UNDECODED in value + "".join(path):
            raise ConfigError(
                f"{'.'.join(path)}: {value!r} is in an unknown encoding. Save the file as UTF-8."
            )
        return None if isinstance(value, str) and value == NULL else value

    return copy(root, (), 0)


def _parse(parser: Callable[[str], Any], text: str) -> Any:
    try:
        return parser(text)
    except RecursionError:
        raise ConfigError(_TOO_DEEP) from None
    except ConfigError:
        raise
    except ValueError as error:  # such as an integer with too many digits
        raise _syntax_error(str(error), text) from None


def _syntax_error(cause: str, text: str, number: int | None = None) -> ConfigError:
    """Quote the faulty line, which shows the key, and guess at the remedy."""
    place, line = _quoted_line(text, number)
    advice = next((advice for sign, advice in _ADVICE.items() if re.search(sign, line)), "")
    return ConfigError(f"{place}: {cause}. {advice}".strip())


def _quoted_line(text: str, number: int | None) -> tuple[str, str]:
    """Return a line as an error shows it, and the line itself. The default is the last line."""
    lines = text.rstrip().split("\n")
    number = min(number or len(lines), len(lines))
    line = lines[number - 1].strip()[:100]
    return f"line {number}, `{line}`", line


def _parse_toml(text: str) -> Table:
    if _LONG_KEY.search(text):
        raise ConfigError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:  # before Python 3.14, only its text has the line
        cause, _, place = str(error).partition(" (at ")
        number = int(found[1]) if (found := re.search(r"line (\d+)", place)) else None
        if re.match(r"Cannot (overwrite|declare|redefine)|Duplicate", cause):
            place, _ = _quoted_line(text, number)
            raise ConfigError(f"{place}: duplicate key. Keep one.") from None
        raise _syntax_error(cause, text, number) from None


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_JsonObject)
    except json.JSONDecodeError as error:
        raise _syntax_error(error.msg, text, error.lineno) from None


class _JsonObject(dict[str, Any]):
    """A JSON object that remembers a repeated key, so that `plain` can report its full path."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        self.repeated = ""
        for key, value in pairs:
            if key in self:
                self.repeated = key
            self[key] = value


_TAG = "tag:yaml.org,2002:"
_INTEGER = r"[-+]?[0-9][0-9_]*$"
_FLOAT = r"[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?$|[-+]?\.(?i:inf|nan)$"


class _YamlLoader(yaml.SafeLoader):
    """Reads `1e-3` as a number and `010` as ten, without YAML 1.1's octal, base 60 and dates."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [rule for rule in rules if not rule[0].endswith(("int", "float", "timestamp"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    depth = count = 0

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        self.depth += 1
        self.count += 1
        if self.depth > MAX_DEPTH + 1 or self.count > 2 * MAX_VALUES:  # keys are nodes too
            raise ConfigError(_TOO_DEEP if self.depth > MAX_DEPTH + 1 else _TOO_MANY)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


_YamlLoader.add_implicit_resolver(f"{_TAG}int", re.compile(_INTEGER), list("-+0123456789"))
_YamlLoader.add_implicit_resolver(f"{_TAG}float", re.compile(_FLOAT), list("-+.0123456789"))
_YamlLoader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))


def _parse_yaml(text: str) -> Any:
    try:
        loader = _YamlLoader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_yaml(root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if r"'\t'" in str(error.problem):
            place, _ = _quoted_line(text, line)
            raise ConfigError(f"{place}: Indent with spaces, not tabs.") from None
        raise _syntax_error(str(error.problem), text, line) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise _syntax_error(error.reason, text, line) from None


def _check_yaml(root: yaml.Node) -> None:
    """Refuse repeated keys, decimal commas and exploding aliases before anything is built."""
    pending: list[tuple[yaml.Node, str]] = [(root, "")]
    for node, key in pending:
        if len(pending) > MAX_VALUES:
            raise ConfigError(_TOO_MANY)
        if isinstance(node, yaml.MappingNode):
            pending += _yaml_entries(node, key)
        elif isinstance(node, yaml.SequenceNode):
            pending += [(item, key) for item in node.value]
        elif not getattr(node, "style", None) and re.match(r"[-+]?[\d.]+,[\d,.eE+-]+$", node.value):
            raise ConfigError(f"{key}: {node.value} has a comma. {_COMMA}".removeprefix(": "))


def _yaml_entries(mapping: yaml.MappingNode, parent: str) -> list[tuple[yaml.Node, str]]:
    entries: dict[str, yaml.Node] = {}
    for name, value in mapping.value:
        if not isinstance(name, yaml.ScalarNode):
            raise ConfigError(f"line {name.start_mark.line + 1}: a key must be a name.")
        key = f"{parent}.{name.value}".removeprefix(".")
        if key in entries:
            raise ConfigError(f"{key}: duplicate key on line {name.start_mark.line + 1}. Keep one.")
        if entries and name.value[:1].isdigit() and value.value == "":  # {lr: 0,05} has a key 05
            raise ConfigError(f"{list(entries)[-1]}: the number has a comma. {_COMMA}")
        entries[key] = value
    return [(value, key) for key, value in entries.items()]


_PARSERS: dict[str, Callable[[str], Any]] = {
    ".toml": _parse_toml,
    ".yaml": _parse_yaml,
    ".yml": _parse_yaml,
    ".json": _parse_json,
}
