"""Time, memory and accuracy of BARFI's outer step under each solver, as the inner steps grow."""

import contextlib
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import measure
import typer
from cost_study.display import print_tables, save_plot
from cost_study.headline import save_headline
from cost_study.study import Row, Study
from rich.console import Console
from rich.progress import track

import bilevel
import rl_tasks

RESULTS_VERSION = 1
TASKS = "gridworld-misaligned,cartpole-misaligned,mountaincar-aligned,halfcheetah-4x"
SOLVERS = "neumann:1,neumann:5,neumann:20,cg,unrolled"
INNER_STEPS, QUICK_INNER_STEPS = "1,4,16,64,256", "1,4,16"
REPEATS, QUICK_REPEATS = 7, 3


def main(
    tasks: Annotated[str, typer.Option(help="Built-in tasks, with commas between.")] = TASKS,
    solvers: Annotated[
        str | None,
        typer.Option(
            help="NAME or NAME:MAX_ITER, with commas between, or all.", show_default=SOLVERS
        ),
    ] = None,
    inner_steps: Annotated[
        str | None, typer.Option(help="With commas between.", show_default=INNER_STEPS)
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            help="A bilevel config. Its solver, inner_optimizer and inner_steps are used."
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Up to 16 steps, 3 repeats.")] = False,
    repeats: Annotated[int | None, typer.Option(min=1, show_default=str(REPEATS))] = None,
    threads: Annotated[int, typer.Option(min=1, help="For PyTorch.")] = 1,
    out: Annotated[Path, typer.Option(file_okay=False)] = Path("out/implicit_vs_unrolled"),
    redraw: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="Plot this results.json. Measure nothing."),
    ] = None,
) -> None:
    """Compare the solvers on real rollouts. Prints tables, and writes results.json and plots."""
    try:
        if redraw:
            print(f"Wrote {draw(_saved_rows(redraw), out)} to {out}")
            return
        given = bilevel.load_config(config or {})
        solver = given.solver if config else None
        steps = inner_steps or given.inner_steps or (QUICK_INNER_STEPS if quick else INNER_STEPS)
        study = Study(
            tasks=_tasks(tasks),
            solvers=_solvers(_split(solvers or ("" if solver else SOLVERS)), solver),
            inner_steps=sorted({_count("--inner-steps", word) for word in _split(str(steps))}),
            repeats=repeats or (QUICK_REPEATS if quick else REPEATS),
            threads=threads,
            inner_optimizer=given.inner_optimizer,
        )
        if not (study.tasks and study.solvers and study.inner_steps):
            raise bilevel.ConfigError("--tasks, --solvers and --inner-steps must not be empty.")
        out.mkdir(parents=True, exist_ok=True)
    except (bilevel.BilevelError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None
    if all(row["error"] for row in run(study, out)):
        raise typer.Exit(1)


def run(study: Study, out: Path) -> list[Row]:
    """The results are saved as they come, so an interruption loses only the cases under way."""
    machine = measure.machine("gymnasium", "mujoco") | {"torch_threads": study.threads}
    rows: list[Row] = []
    results = {
        "version": RESULTS_VERSION,
        "machine": machine,
        "repeats": study.repeats,
        "rows": rows,
    }
    for group in _with_progress(study):
        rows += group
        (out / "results.part").write_text(json.dumps(results, indent=1), encoding="utf-8")
        (out / "results.part").replace(out / "results.json")
    plots = draw(rows, out)
    print_tables(rows)
    print(f"{measure.describe(machine)}\nWrote results.json, {plots} to {out}")
    return rows


def draw(rows: list[Row], out: Path) -> str:
    """Save both plots, and return their names."""
    out.mkdir(parents=True, exist_ok=True)
    plots = {"memory_and_time.png": save_headline, "implicit_vs_unrolled.png": save_plot}
    for name, save in plots.items():
        save(rows, out / name)
    return " and ".join(plots)


def _saved_rows(path: Path) -> list[Row]:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        results = json.loads(path.read_text(encoding="utf-8"))
        if results["version"] == RESULTS_VERSION and results["rows"]:
            return results["rows"]
    raise bilevel.ConfigError(
        f"--redraw: {path} is not a results.json of this benchmark, of version {RESULTS_VERSION}."
    )


def _with_progress(study: Study) -> Iterable[list[Row]]:
    console, total = Console(stderr=True), len(study.tasks) * len(study.inner_steps)
    if console.is_terminal:
        yield from track(study.groups(), "measuring", total, console=console)
        return
    for done, group in enumerate(study.groups(), 1):
        task, steps = group[0]["task"], group[0]["inner_steps"]
        print(f"[{done}/{total}] {task}, inner steps: {steps}", file=sys.stderr)
        yield group


def _tasks(text: str) -> list[str]:
    for task in (tasks := _split(text)):
        if task not in rl_tasks.TASKS:
            choices = ", ".join(rl_tasks.TASKS)
            raise bilevel.ConfigError(
                f"--tasks: unknown task {task!r}. The choices are: {choices}."
            )
    return tasks


def _solvers(words: list[str], from_config: Any) -> dict[str, dict[str, Any]]:
    """Mappings by label. Each task's preset fills in the settings that they leave out."""
    solvers = {}
    for word in bilevel.registered_solvers() if words == ["all"] else words:
        name, colon, budget = word.partition(":")
        spec = {"max_iter": _count("--solvers", budget)} if colon else {}
        name = bilevel.resolve_solver({"name": name, **spec}).name
        solvers[name + colon + budget] = {"name": name, **spec}
    if from_config is not None:
        settings = from_config.model_dump(exclude_unset=True)
        solvers[f"{from_config.name} (config)"] = settings | {"name": from_config.name}
    return solvers


def _split(text: str) -> list[str]:
    return list(dict.fromkeys(text.replace(",", " ").split()))


def _count(option: str, word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise bilevel.ConfigError(f"{option}: {word!r} is not a whole number from 1 up.")
    return int(word)


if __name__ == "__main__":
    typer.run(main)
