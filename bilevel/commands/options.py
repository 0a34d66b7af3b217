"""The options that `bilevel` and `barfi` share, each declared once.

Options come in groups, as dataclasses. `subcommand` turns each field of a group into an option.
"""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

MOST_SEEDS = 1000

Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change any setting: solver.max_iter=50."),
]
Seeds = Annotated[str | None, typer.Option(help="Several seeds, such as 0-9 or 1,4,7.")]


@dataclass(frozen=True)
class FolderOptions:
    out: Annotated[
        Path | None,
        typer.Option(help="The folder to write. By default runs/NAME.", show_default=False),
    ] = None
    resume: Annotated[bool, typer.Option("--resume", help="Continue what the folder holds.")] = (
        False
    )
    changes: Changes = None
    workers: Annotated[
        int | None, typer.Option(help="How many run at once. By default one for each core.")
    ] = None

    @property
    def flags(self) -> dict[str, Any]:
        """The config keys that these options stand for."""
        return {"run.workers": self.workers}


@dataclass(frozen=True)
class RunOptions(FolderOptions):
    seed: Annotated[int | None, typer.Option(help="The random seed of the run.")] = None
    seeds: Seeds = None

    @property
    def flags(self) -> dict[str, Any]:
        return super().flags | {"seed": self.seed, "seeds": self.seeds}


@dataclass(frozen=True)
class TuneOptions(FolderOptions):
    trials: Annotated[int | None, typer.Option(help="The number of trials in the study.")] = None

    @property
    def flags(self) -> dict[str, Any]:
        return super().flags | {"tune.trials": self.trials}


def subcommand(app: typer.Typer) -> Callable[[Callable[..., None]], None]:

    def add(function: Callable[..., None]) -> None:
        own = inspect.signature(function).parameters
        groups: dict[str, Any] = {
            n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)
        }
        fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(function)
        def command(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{field: given.pop(field) for field in fields[name]})
            function(**given)

        flat = [p for name in own for p in fields.get(name, {name: own[name]}).values()]
        vars(command)["__signature__"] = inspect.Signature(flat)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        app.command()(command)

    return add


def parse_seeds(text: str) -> list[int]:
    spans = [re.fullmatch(r"\s*(\d{1,10})(?:-(\d{1,10}))?\s*", part) for part in text.split(",")]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges) or sum(map(len, ranges)) > MOST_SEEDS:
        raise typer.BadParameter(
            f"give up to {MOST_SEEDS} seeds, as in 0-9 or 1,4,7, not {text!r}.",
            param_hint="--seeds",
        )
    return [seed for seeds in ranges for seed in seeds]
