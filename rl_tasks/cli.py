"""The `barfi` command. Each subcommand imports PyTorch itself, so that `--help` is quick."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Column, Table

from bilevel.commands import subcommands
from bilevel.commands.options import FolderOptions, RunOptions, Seeds, TuneOptions, subcommand
from bilevel.extras import require

app = subcommands.new_app(
    "Train, tune and evaluate policies with BARFI, which learns how far to trust a heuristic "
    "reward. A config may name a Python function, and these commands run it."
)

Source = Annotated[
    str,
    typer.Argument(
        metavar="TASK",
        help="A name from `barfi tasks`, file.py:function, a config file, or the folder of a run.",
    ),
]


@dataclass(frozen=True)
class ConfigFlags:
    """Command-line options that override the config keys of the same names."""

    method: Annotated[
        str | None,
        typer.Option(
            help="barfi (the default), reinforce-naive, reinforce-potential, reinforce-primary, "
            "actor-critic-naive, actor-critic-potential, ppo-naive or ppo-primary."
        ),
    ] = None
    solver: Annotated[str | None, typer.Option(help="BARFI's solver: see `bilevel solvers`.")] = (
        None
    )
    episodes: Annotated[int | None, typer.Option(help="By default the task's own budget.")] = None
    steps: Annotated[
        int | None, typer.Option(help="A budget of environment steps, in place of --episodes.")
    ] = None
    device: Annotated[str | None, typer.Option(help="Where the networks compute: cpu, cuda.")] = (
        None
    )


@subcommand(app)
def train(task: Source, config_flags: ConfigFlags, options: RunOptions) -> None:
    """Train a policy, and keep its returns, plots and checkpoints in a folder."""
    subcommands.execute(*_prepare(task, options, asdict(config_flags)), options.resume)


@subcommand(app)
def tune(
    task: Source, config_flags: ConfigFlags, options: TuneOptions, seeds: Seeds = None
) -> None:
    """Search the config's tune.space with Optuna, and write the best config as best.toml."""
    flags = asdict(config_flags) | {"seeds": seeds}
    subcommands.search(*_prepare(task, options, flags, suffix="-study"), options.resume)


@app.command()
def evaluate(
    folder: Annotated[Path, typer.Argument(help="The folder of a run.")],
    episodes: Annotated[int, typer.Option(min=1, help="How many to play.")] = 20,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the episodes.")] = 0,
) -> None:
    """Play new episodes with a saved policy, and report their primary return."""
    _require_extra()
    from rl_tasks.experiment import saved_run

    run = saved_run(folder)
    returns = run.evaluate(episodes, seed)
    error = f" ± {returns.std(ddof=1) / math.sqrt(episodes):.2g}" if episodes > 1 else ""
    print(
        f"Mean return {returns.mean():.6g}{error} over {episodes} episodes "
        f"(from {returns.min():.6g} to {returns.max():.6g}), after {len(run.returns)} episodes "
        "of training"
    )


app.command()(subcommands.plot)


@app.command()
def tasks() -> None:
    """List the built-in tasks."""
    _require_extra()
    from rl_tasks.catalogue import TASKS, look_up

    table = Table(Column("Task", no_wrap=True), Column("Episodes", justify="right"), "", box=None)
    for name, task in TASKS.items():
        table.add_row(name, str(look_up(name).episodes), task.description)
    Console(markup=False).print(table)


def _prepare(
    task: str, options: FolderOptions, flags: dict[str, Any], suffix: str = ""
) -> tuple[Any, Any, Path]:
    """Return the job's class, its config and its output folder."""
    _require_extra()
    from rl_tasks.catalogue import TASKS
    from rl_tasks.experiment import TrainingConfig, TrainingJob, stored_choices
    from rl_tasks.presets import given_settings

    path, out, changes, flags = Path(task), options.out, options.changes, flags | options.flags
    source: Path | dict[str, Any] = {"task": task}
    if task not in TASKS and (path.exists() or (path.suffix and ":" not in path.name)):
        source, out = subcommands.locate(path, out, suffix)
    config = subcommands.load(TrainingJob, source, changes, flags)
    folder = out or Path("runs", f"{config.task.rpartition(':')[2]}-{config.method}{suffix}")
    # A resumed run keeps its learner and its revision, unless the config names others.
    stored = stored_choices(folder) if options.resume else {}
    if changed := [name for name in stored if stored[name] != getattr(config.settings, name)]:
        named = given_settings(TrainingConfig.load(source).settings)
        kept = {f"settings.{name}": stored[name] for name in changed if not named.get(name)}
        config = subcommands.load(TrainingJob, source, changes, flags | kept)
    return TrainingJob, config, folder


def _require_extra() -> None:
    for module in ("gymnasium", "numba"):
        require(module, extra="rl")


def main(arguments: Sequence[str] | None = None) -> None:
    subcommands.launch(app, arguments)
