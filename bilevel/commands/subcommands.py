"""The subcommands that `bilevel` and `barfi` share, and the loading of their configs.

Whatever loads PyTorch is imported inside a function, so that `--help` answers at once.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bilevel.commands.options import parse_seeds
from bilevel.extras import require
from bilevel.runs.failures import describe, plain_warnings
from solvers.errors import ConfigError

if TYPE_CHECKING:
    from bilevel.config.experiment import Experiment
    from bilevel.runs.job import Job


def new_app(purpose: str) -> typer.Typer:
    return typer.Typer(
        help=purpose, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )


def load(
    job_type: type[Job],
    source: Path | dict[str, Any],
    assignments: Sequence[str] | None,
    flags: dict[str, Any],
) -> Any:
    """Load the config, and change it by the flags that were given and then by each `--set`."""
    from bilevel.config.reading import read_value

    changes = {key: value for key, value in flags.items() if value is not None}
    if "seeds" in changes:
        changes["seeds"] = parse_seeds(changes["seeds"])
    elif "seed" in changes:
        changes["seeds"] = None
    for assignment in assignments or ():
        key, _, text = map(str.strip, assignment.partition("="))
        if not key or not text:
            raise ConfigError(f"--set {assignment}: write KEY=VALUE, as in solver.max_iter=50.")
        try:
            changes[key] = read_value(text)
        except ConfigError as error:
            raise ConfigError(f"--set {key}: {error}") from None
    return job_type.config_type.load(source, changes, run_code=True)


def locate(source: Path, out: Path | None, suffix: str = "") -> tuple[Path, Path]:
    """Return the config file and the output folder. A run's folder as `source` gives both."""
    if source.is_dir():
        return source / "config.toml", out or source
    name = f"{source.resolve().parent.name}-best" if source.stem == "best" else source.stem
    return source, out or Path("runs", name + suffix)


def execute(job_type: type[Job], config: Experiment, folder: Path, resume: bool) -> None:
    from bilevel.runs.runner import run_seeds, run_single
    from bilevel.storage.metrics import TOO_SHORT

    summary = (run_seeds if config.seeds else run_single)(job_type, config, folder, resume)
    if summary:
        error = summary.get("standard_error")
        spread = "" if error is None else f" ± {error:.2g} across {len(summary['scores'])} seeds"
        if summary["score"] is None:
            print(TOO_SHORT)
        else:
            print(f"{job_type.metric} over the last tenth: {summary['score']:.6g}{spread}")
        if "report" in summary:
            print(summary["report"])
        print(f"Wrote {folder}")


def search(job_type: type[Job], config: Experiment, folder: Path, resume: bool) -> None:
    require("optuna", extra="tune")
    from bilevel.tuning.study import tune

    summary = tune(job_type, config, folder, resume)
    print(f"Best {summary['metric']}: {summary['score']:.6g}, in trial {summary['best_trial']}")
    for key, value in summary["best"].items():
        print(f"  {key} = {value}")
    print(f"Wrote {folder / 'best.toml'}")


def plot(
    folders: Annotated[list[Path], typer.Argument(help="Folders of runs, or of studies.")],
    metric: Annotated[
        list[str] | None, typer.Option(help="A column of metrics.csv. By default all that vary.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A .png, .pdf or .svg. By default the first folder's plot.png."),
    ] = None,
) -> None:
    """Plot a run, or compare several. Seeds are shown as a mean with its standard error."""
    from bilevel.storage.plots import plot_folders

    out = out or folders[0] / "plot.png"
    plot_folders(folders, out, metric or ())
    print(f"Wrote {out}")


def launch(app: typer.Typer, arguments: Sequence[str] | None) -> None:
    """Run a command. Whatever goes wrong becomes one message and a non-zero exit status."""
    try:
        with plain_warnings():
            app(arguments)
    except SystemExit as stop:
        if stop.code == 130:  # Typer's answer to KeyboardInterrupt
            print("Interrupted. Continue with --resume.", file=sys.stderr)
        raise
    except Exception as error:
        print(f"Error: {describe(error)}", file=sys.stderr)
        sys.exit(1)
