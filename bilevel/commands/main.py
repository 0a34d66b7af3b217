"""The `bilevel` command. PyTorch is imported inside each subcommand, so that `--help` is quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

import bilevel
from bilevel.commands import subcommands
from bilevel.commands.options import Changes, RunOptions, TuneOptions, subcommand

app = subcommands.new_app(
    "Run, check, tune and compare bi-level experiments from a config file. "
    "A config names a Python function, and these commands run it."
)

Source = Annotated[
    Path,
    typer.Argument(metavar="CONFIG", help="A TOML, YAML or JSON file, or the folder of a run."),
]


@subcommand(app)
def run(config: Source, options: RunOptions) -> None:
    """Optimise a problem, and keep its metrics, plots and checkpoints in a folder."""
    from bilevel.runs.problem_job import ProblemJob

    path, folder = subcommands.locate(config, options.out)
    settings = subcommands.load(ProblemJob, path, options.changes, options.flags)
    subcommands.execute(ProblemJob, settings, folder, options.resume)


@app.command()
def check(config: Source, changes: Changes = None) -> None:
    """Test the hypergradient and say what to change. The exit status is 1 if anything is wrong."""
    from bilevel.runs.problem_job import ProblemJob, build_problem

    settings = subcommands.load(ProblemJob, subcommands.locate(config, None)[0], changes, {})
    diagnosis = bilevel.check(build_problem(settings), settings.solver)
    print(diagnosis)
    raise typer.Exit(0 if diagnosis.ok else 1)


@subcommand(app)
def tune(config: Source, options: TuneOptions) -> None:
    """Search the config's tune.space with Optuna, and write the best config as best.toml."""
    from bilevel.runs.problem_job import ProblemJob

    path, folder = subcommands.locate(config, options.out, suffix="-study")
    settings = subcommands.load(ProblemJob, path, options.changes, options.flags)
    subcommands.search(ProblemJob, settings, folder, options.resume)


app.command()(subcommands.plot)


@app.command()
def solvers(
    name: Annotated[str | None, typer.Argument(help="Show only this solver.")] = None,
) -> None:
    """List each solver with its settings."""
    registered, console = bilevel.registered_solvers(), Console()
    for chosen in [bilevel.resolve_solver(name).name] if name else sorted(registered):
        solver = registered[chosen]
        purpose = (solver.__doc__ or "").partition("\n\n")[0]
        console.print(Text.assemble((chosen, "bold"), "  ", _one_line(purpose)))
        table = Table.grid(padding=(0, 2), pad_edge=True)
        for key, field in solver.model_fields.items():
            if key != "name":
                default = "" if field.default is None else f" = {field.default!r}"
                table.add_row(Text(key + default), _one_line(field.description or ""))
        console.print(table)
        console.line()


def _one_line(text: str) -> Text:
    return Text(" ".join(text.split()))


def main(arguments: Sequence[str] | None = None) -> None:
    subcommands.launch(app, arguments)
