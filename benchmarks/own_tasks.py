"""BARFI on environments from outside the paper, beside the naive sum and the primary reward alone.

    python benchmarks/own_tasks.py --out out/own_tasks

Finished runs are kept under --out, so the same command continues after an interruption.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import measure
from matplotlib.figure import Figure
from paper_results import table
from rich.console import Console
from rl_study.own_task_definitions import EPISODES, TASKS
from rl_study.paper_cases import FIXED_REWARD
from rl_study.paper_plots import curve
from rl_study.runs import FORMAT_VERSION, Case, run_missing, summarise


def cases(seeds: int) -> dict[str, list[Case]]:
    """Each task's methods. An environment's two tasks share the runs that use no heuristic."""

    def case(name: str, label: str, method: str = "barfi", **settings: Any) -> Case:
        episodes = EPISODES[name.split()[0]]
        return Case(
            name, range(seeds), method, None, "default", settings, episodes, label, TASKS[name]
        )

    def methods(name: str) -> list[Case]:
        shared = name.replace("misleading", "helpful")
        return [
            case(name, "barfi"),
            # BARFI's learner is stronger than REINFORCE, so these show what its reward adds.
            case(name, "same learner, naive", **FIXED_REWARD, initial_trust=1, scale_rewards=False),
            case(shared, "same learner, primary", **FIXED_REWARD, initial_trust=0),
            case(name, "reinforce-naive", "reinforce-naive"),
            case(shared, "reinforce-primary", "reinforce-primary"),
        ]

    return {name: methods(name) for name in TASKS}


def departures(barfi: Case) -> list[Case]:
    """Without each of the two settings that only a user's task gets."""
    changes = {"no PPO clipping": {"max_log_ratio": 0}, "whole returns": {"advantage_decay": 1}}
    return [replace(barfi, settings=change, label=text) for text, change in changes.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/own_tasks"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=-1, help="processes; one a core by default")
    options = parser.parse_args()

    by_task = cases(options.seeds)
    undone = departures(by_task["Pendulum helpful"][0])
    compared = [case for group in by_task.values() for case in group]
    run_missing(compared + undone, options.out, options.workers)
    rows = [
        summarise(case, options.out) | {"task": name}
        for name, group in by_task.items()
        for case in group
    ]
    rows += [summarise(case, options.out) for case in undone]
    Console().print(table("Tasks from outside the paper", rows))
    about = measure.machine("gymnasium", "mujoco")
    results = {"version": FORMAT_VERSION, "machine": about, "rows": rows}
    (options.out / "own_tasks.json").write_text(json.dumps(results, indent=1) + "\n")

    figure = Figure((3.6 * len(EPISODES), 6), layout="constrained")
    grid = figure.subplots(2, len(EPISODES))
    for (name, group), axes in zip(by_task.items(), grid.T.flat, strict=True):
        axes.set(title=name, xlabel="episode", ylabel="primary return")
        for index, case in enumerate(group):
            curve(axes, case, options.out, "return", f"C{index}")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(options.out / "own_tasks.png", dpi=80)


if __name__ == "__main__":
    main()
