"""BARFI on a user's tasks, beside PPO on fixed weights, the replay learner and Stable-Baselines3.

    python benchmarks/own_tasks.py --out out/own_tasks

It needs the `peers` extra, and about four hours of one core. Finished runs are kept under --out,
so the same command continues after an interruption. Use a new folder after changing the library.
"""

import argparse
import json
from importlib.util import find_spec
from pathlib import Path

import joblib
import measure
from own_study import report
from own_study.arms import ARMS, FORMAT_VERSION, ArmRun
from own_study.rows import ROWS
from own_study.scores import summarise

NEEDS = {"LunarLander": "Box2D", "DoorKey": "minigrid", "sb3": "stable_baselines3"}
"""The module that an environment or an arm needs, by the start of its name. Without the module it
is skipped."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/own_tasks"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=-1, help="processes; one a core by default")
    parser.add_argument("--rows", nargs="+", default=[""], help="only those with such a word")
    parser.add_argument("--arms", nargs="*", choices=list(ARMS), help="train only these, or none")
    parser.add_argument("--show", type=Path, metavar="JSON", help="only print a results file")
    options = parser.parse_args()
    if options.show:
        try:
            report.show(json.loads(options.show.read_text()))
        except (OSError, ValueError, KeyError) as error:
            parser.error(f"cannot read {options.show}: {error}")
        return

    rows = [row for row in ROWS if any(word in row.name for word in options.rows)]
    if not rows or options.seeds < 1:
        parser.error(f"choose a seed or more, and rows among: {', '.join(r.name for r in ROWS)}")
    seeds = range(options.seeds)
    jobs = [ArmRun(row, arm, seed, options.out) for seed in seeds for row in rows for arm in ARMS]
    wanted = [j for j in jobs if (j.is_usual if options.arms is None else j.arm in options.arms)]
    run_missing(wanted, options.workers)

    summaries = [summarise(row, seeds, options.out) for row in rows]
    about = measure.machine("gymnasium", "mujoco", "box2d", "minigrid", "stable-baselines3")
    results = {"version": FORMAT_VERSION, "machine": about, "rows": summaries}
    report.show(results)
    keep_older_results(options.out)
    (options.out / "own_tasks.json").write_text(json.dumps(results, indent=1) + "\n")
    report.draw(summaries, options.out / "own_tasks.png")


def run_missing(jobs: list[ArmRun], workers: int) -> None:
    absent = tuple(name for name, module in NEEDS.items() if not find_spec(module))
    if absent:
        print(f'Skipping {", ".join(absent)}: pip install ".[peers]" to include them.')
    possible = [j for j in jobs if not (j.row.name.startswith(absent) or j.arm.startswith(absent))]
    missing = {job.path: job for job in possible if not job.saved()}
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    for line in parallel(joblib.delayed(job.run)() for job in missing.values()):
        print(line, flush=True)


def keep_older_results(folder: Path) -> None:
    """Rename the results of format version 1, which measured other tasks, to keep them."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "own_tasks.json"
    if path.exists() and '"version": 1,' in path.read_text():
        for old in filter(Path.exists, (path, path.with_suffix(".png"))):
            old.replace(old.with_stem("own_tasks_v1"))


if __name__ == "__main__":
    main()
