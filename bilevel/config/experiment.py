"""The config keys that `bilevel` and `barfi` share: seeds, `[run]` and `[tune]`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, field_validator

from bilevel.config.code import find_function, with_absolute_path
from bilevel.config.reading import plain, read_file
from bilevel.config.search import Search
from bilevel.config.tables import Table, assign, flatten, override
from solvers.errors import ConfigError
from solvers.settings import Settings

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Source = str | os.PathLike[str] | Mapping[str, Any]


class Execution(Settings):
    """The `[run]` table, which says how to execute a run. None of its keys changes a result."""

    engine: Literal["local", "ray"] = "local"
    """Where seeds and trials run: in processes on this machine, or on Ray."""
    workers: PositiveInt | None = None
    """How many seeds or trials run at once. The default is one for each core."""
    checkpoint_seconds: NonNegativeFloat = 30.0
    """The seconds between checkpoints. With 0, every step is saved."""
    tensorboard: bool = False
    """Whether to write the metrics as TensorBoard events too. It needs the `tensorboard` extra."""


class Experiment(Settings):
    """The base of a command's config."""

    code_key: ClassVar[str]
    """The setting that may name a function as `file.py:function`."""

    version: Literal[1] = 1
    """The version of the config format."""
    seed: Seed = 0
    """The seed of the run. Under `tune`, it also seeds Optuna's sampler."""
    seeds: Annotated[tuple[Seed, ...], Field(min_length=1)] | None = None
    """Several seeds to run in place of `seed`. `tune` averages every trial over them."""
    threads: PositiveInt | None = None
    """The CPU threads of each run. The default is PyTorch's, or 1 with `seeds` or `tune`."""
    arguments: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments for the function that the config names."""
    run: Execution = Execution()
    """A table that says how to execute the run. None of its keys changes a result."""
    tune: Search | None = None
    """A table that says what the `tune` command searches, and for how many trials."""

    @field_validator("seeds")
    @classmethod
    def _distinct(cls, seeds: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if seeds and len(set(seeds)) < len(seeds):
            raise ValueError("a seed is listed twice.")
        return seeds

    @property
    def length_key(self) -> str:
        """The setting that says how long a run is."""
        return "steps"

    @property
    def length(self) -> int:
        return getattr(self, self.length_key)

    @classmethod
    def load(
        cls, source: Source, changes: Mapping[str, Any] | None = None, *, run_code: bool = False
    ) -> Self:
        """Read a file or a mapping, change some dotted keys, and validate.

        With `run_code` the named module is imported first, so the solvers it registers are known.
        """
        path = None if isinstance(source, Mapping) else Path(source).expanduser()
        changes = changes or {}
        with _located(f"{path}: " if path else ""):
            table = plain(read_file(path) if path else source)
            code = changes.get(cls.code_key, table.get(cls.code_key))
            if isinstance(code, str) and ":" in code:
                from_file = path is not None and cls.code_key not in changes
                code = with_absolute_path(code, path.parent if path and from_file else Path.cwd())
                changes = {**changes, cls.code_key: code}
                if run_code:
                    with _located(f"{cls.code_key}: "):
                        find_function(code)
            config = cls(**override(cls._with_defaults(table), changes))
            return config.resolved() if run_code else config

    def resolved(self) -> Self:
        """Fill in the settings that are known only after the named function has run."""
        return self

    @classmethod
    def _with_defaults(cls, table: Table) -> Table:
        """Write out the default solver and optimiser, so that `--set` can change their keys."""
        defaults = {key: field.default for key, field in cls.model_fields.items()}
        names = {key: getattr(default, "name", None) for key, default in defaults.items()}
        return {key: defaults[key].model_dump() for key in names if names[key]} | table

    def table(self) -> Table:
        """Return every setting as plain data, from which `load` makes an equal config."""
        table = self.model_dump(exclude_none=True)
        given = flatten(self.model_dump(exclude_unset=True, exclude={"arguments"}))
        for key, value in given.items():
            # Keep an explicit None if a default or a preset would otherwise replace it.
            if value is None and ("." in key or type(self).model_fields[key].default is not None):
                table = assign(table, key, None)
        return table

    def identity(self) -> Table:
        """Return the settings that decide the results, by dotted key, without the code's folder."""
        settings = flatten(self.model_dump(exclude_none=True))
        settings[self.code_key] = Path(str(settings.get(self.code_key))).name
        # A shared study's name is a hash of the identity. Keys that later releases added are left
        # out at their defaults, so that the name stays the same.
        later = {"curvature": "hessian", "whole_data": False, "whole_series": False}
        later = {f"solver.{key}": value for key, value in later.items()}
        settings = {k: v for k, v in settings.items() if k not in later or later[k] != v}
        incidental = ("run.", "tune.trials", "tune.storage")
        return {key: value for key, value in settings.items() if not key.startswith(incidental)}


@contextmanager
def _located(prefix: str) -> Iterator[None]:
    """Start each line of a `ConfigError` with the file or key that it is about."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError("\n".join(prefix + line for line in str(error).splitlines())) from None
