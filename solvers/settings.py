"""Validated, frozen settings whose errors name the key, the cause and the nearest spelling."""

import difflib
import functools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeVar, cast, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from solvers.errors import ConfigError

Chosen = TypeVar("Chosen", bound="Settings")


class Settings(BaseModel):
    """The base of every group of settings. A field's docstring is its documentation."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            faults = [_explain(type(self), fault) for fault in error.errors()]
            raise ConfigError("\n".join(dict.fromkeys(faults))) from None

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_bool_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        # YAML reads `yes` and `on` as true, which pydantic would take for the number 1.
        name = info.field_name or ""
        if isinstance(value, bool) and not _admits_bool(cls.model_fields[name].annotation):
            raise ValueError(f"{value} is a truth value, which this setting does not take")
        return value


def whole_number(name: str, value: Any, least: int) -> int:
    """Return an argument as an `int`, or raise if it is no whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ConfigError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def nearest(word: str, options: Iterable[str]) -> str:
    """Return a sentence that suggests the option closest to a misspelt word, and lists them all."""
    options = sorted(options)
    close = difflib.get_close_matches(str(word).lower(), options, n=1, cutoff=0.5)
    choices = f"The choices are: {', '.join(options)}."
    return f"Did you mean {close[0]!r}? {choices}" if close else choices


def choose(
    kind: str, spec: object, classes: Mapping[str, type[Chosen]], aliases: Mapping[str, str]
) -> Chosen:
    """Build settings from a name, or from a mapping with a `name`. Settings pass through."""
    if isinstance(spec, Settings) and type(spec) in classes.values():
        return cast(Chosen, spec)
    if isinstance(spec, str):
        spec = {"name": spec}
    if not isinstance(spec, Mapping) or not all(isinstance(key, str) for key in spec):
        raise ConfigError(
            f"The {kind} must be a name, a mapping with a 'name' or a settings object, "
            f"not {spec!r}."
        )
    if not isinstance(spec.get("name"), str):
        raise ConfigError(f"The {kind} needs a 'name', one of: {', '.join(sorted(classes))}.")

    spellings = {plain_name(name): name for name in classes}
    name = spellings.get(plain_name(spec["name"])) or aliases.get(plain_name(spec["name"]), "")
    if name not in classes:
        raise ConfigError(
            f"name: unknown {kind} {spec['name']!r}. {nearest(spec['name'], classes)}"
        )

    own = classes[name].model_fields
    for key in spec.keys() - own.keys():
        if owners := [other for other in sorted(classes) if key in classes[other].model_fields]:
            raise ConfigError(
                f"{key}: this is a setting of {', '.join(owners)}, not of the {kind} {name!r}. "
                f"Remove it. {nearest(key, own)}"
            )
    return classes[name](**{**spec, "name": name})


@functools.lru_cache
def plain_name(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _admits_bool(annotation: Any) -> bool:
    return annotation in (bool, Any, object) or any(map(_admits_bool, get_args(annotation)))


def _explain(owner: type[Settings], fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    cause = fault.get("ctx", {}).get("error")
    if fault["type"] == "extra_forbidden":
        return f"{key}: unknown setting. {nearest(key, owner.model_fields)}"
    if fault["type"] == "missing":
        return f"{key}: this setting is required."
    if cause is not None:
        return "\n".join(_under(key, line) for line in str(cause).splitlines())
    given = fault["input"]
    if isinstance(given, str) and given.replace(",", "", 1).lstrip("-").isdigit() and "," in given:
        return f"{key}: {given!r} has a comma. Write decimals with a point and no separators."
    return f"{key}: {fault['msg'][0].lower()}{fault['msg'][1:]}, not {given!r}."


def _under(key: str, line: str) -> str:
    """Put a nested group's message under its parent's key: `lr: …` becomes `optimizer.lr: …`."""
    if not key:
        return line
    names_a_key = line.partition(": ")[0].replace(".", "_").isidentifier()
    return f"{key}.{line}" if names_a_key else f"{key}: {line}"
