"""Which solver to choose for RL: each one's cost, its accuracy, and the return that it reaches."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import measure
import typer
from cost_study import accuracy, cases, returns
from cost_study.recording import PPO
from cost_study.results import Results
from cost_study.study import TORCHOPT, Study

import bilevel
import rl_tasks

PARTS = ("cost", "accuracy", "returns")
TASKS = "cartpole-misaligned,halfcheetah-4x,halfcheetah-4x:ppo"
SOLVERS = "neumann,cg,unrolled,unrolled:checkpoint,unrolled:torchopt"
INNER_STEPS, QUICK_INNER_STEPS = "1,4,16,64,256", "1,4,16"
REPEATS, QUICK_REPEATS = 5, 3
SEEDS, LONG_SEEDS = 3, 10


def main(
    tasks: Annotated[
        str | None,
        typer.Option(help="NAME or NAME:ppo, with commas between.", show_default=TASKS),
    ] = None,
    solvers: Annotated[
        str | None,
        typer.Option(
            help="NAME, NAME:MAX_ITER, unrolled:checkpoint or unrolled:torchopt, with commas "
            "between, or all.",
            show_default=SOLVERS,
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
    parts: Annotated[str | None, typer.Option(show_default=",".join(PARTS))] = None,
    long: Annotated[
        bool, typer.Option("--long", help="The returns on ten seeds. Continues its long.json.")
    ] = False,
) -> None:
    """Compare the solvers on real rollouts. Prints tables, and writes results.json and plots.

    The options from --tasks to --quick belong to the cost part. Giving one runs that part alone.
    """
    try:
        if redraw:
            print(f"Wrote {', '.join(Results.read(redraw).draw(out))} to {out}")
            return
        of_cost = tasks is not None or solvers or inner_steps or config or quick
        if long and (of_cost or parts):
            raise bilevel.ConfigError("--long runs the returns alone. Leave out the other options.")
        chosen = ["returns"] if long else _parts(parts or ("cost" if of_cost else ",".join(PARTS)))
        given = bilevel.load_config(config or {})
        solver = given.solver if config else None
        steps = inner_steps or given.inner_steps or (QUICK_INNER_STEPS if quick else INNER_STEPS)
        study = Study(
            tasks=_tasks(TASKS if tasks is None else tasks),
            solvers=_solvers(_split(solvers or ("" if solver else SOLVERS)), solver),
            inner_steps=sorted({_count("--inner-steps", word) for word in _split(str(steps))}),
            repeats=repeats or (QUICK_REPEATS if quick else REPEATS),
            threads=threads,
            inner_optimizer=given.inner_optimizer,
        )
        if not (study.tasks and study.solvers and study.inner_steps):
            raise bilevel.ConfigError("--tasks, --solvers and --inner-steps must not be empty.")
        path = out / ("long.json" if long else "results.json")
        begun = Results.read(path) if long and path.exists() else None
        out.mkdir(parents=True, exist_ok=True)
    except (bilevel.BilevelError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2) from None
    rows = run(study, path, chosen, LONG_SEEDS if long else SEEDS, begun).rows
    if rows and all(row["error"] for row in rows):
        raise typer.Exit(1)


def run(
    study: Study, path: Path, parts: Sequence[str], seeds: int, begun: Results | None = None
) -> Results:
    """Measure and save as results come, so that an interruption loses only the case under way."""
    machine = measure.machine("gymnasium", "mujoco") | {"torch_threads": study.threads}
    results = begun or Results(machine, study.repeats)
    for note in _measured(results, study, parts, seeds):
        results.write(path)
        print(note, file=sys.stderr)
    plots = results.draw(path.parent)
    results.print()
    print(f"{measure.describe(machine)}\nWrote {path.name}, {', '.join(plots)} to {path.parent}")
    return results


def _measured(results: Results, study: Study, parts: Sequence[str], seeds: int) -> Iterator[str]:
    """Add measurements to the results, and yield a line of progress after each."""
    for group in study.groups() if "cost" in parts else ():
        results.rows += group
        yield f"cost: {group[0]['task']}, inner steps: {group[0]['inner_steps']}"
    with cases.prepared(study.threads):
        for task in accuracy.TASKS if "accuracy" in parts else ():
            results.accuracy.append(accuracy.measure(task))
            yield f"accuracy: {task}"
        done = {(row["task"], row["label"], row["seed"]) for row in results.returns}
        for task, label, seed in returns.entries(seeds if "returns" in parts else 0):
            if (task, label, seed) not in done:
                results.returns.append(returns.measure(task, label, seed))
                yield f"returns: {task}, {label}, seed {seed + 1} of {seeds}"


def _parts(text: str) -> list[str]:
    if not (parts := _split(text)) or {*parts} - {*PARTS}:
        raise bilevel.ConfigError(f"--parts: {text!r} must be some of {', '.join(PARTS)}.")
    return parts


def _tasks(text: str) -> list[str]:
    for task in (tasks := _split(text)):
        if task.removesuffix(PPO) not in rl_tasks.TASKS:
            choices = ", ".join(rl_tasks.TASKS)
            raise bilevel.ConfigError(
                f"--tasks: unknown task {task!r}. The choices are: {choices}."
            )
    return tasks


def _solvers(words: list[str], from_config: Any) -> dict[str, dict[str, Any]]:
    """Return each solver's mapping by its label. Each task's preset fills in the rest."""
    solvers = {}
    for word in bilevel.registered_solvers() if words == ["all"] else words:
        name, colon, budget = word.partition(":")
        spec: dict[str, Any] = {}
        if budget == "checkpoint":
            spec["checkpoint"] = True
        elif colon and colon + budget != TORCHOPT:
            spec["max_iter"] = _count("--solvers", budget)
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
