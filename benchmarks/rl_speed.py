"""What a whole BARFI run costs, in bare random-action Gymnasium loops over as many steps.

    python benchmarks/rl_speed.py

It runs on one thread, each task in a process of its own so that its peak memory is its own.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import gymnasium
import measure
import torch
from threadpoolctl import threadpool_limits

import bilevel
import rl_tasks

TASKS = ["cartpole-misaligned", "halfcheetah-1x"]


def bare_seconds(env: gymnasium.Env[Any, Any], steps: int) -> float:
    started = time.perf_counter()
    for _ in range(steps):
        _, _, terminated, truncated, _ = env.step(env.action_space.sample())
        if terminated or truncated:
            env.reset()
    return time.perf_counter() - started


def compare(task: str, episodes: int, preset: str) -> dict[str, Any]:
    """Time a run and the bare loop in alternation, so that a drift in speed affects both alike."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bilevel.BilevelWarning)
    with threadpool_limits(1):
        started = time.perf_counter()
        rl_tasks.train(task, episodes=15, settings={"warmup_episodes": 5})
        first_use = time.perf_counter() - started  # imports, and Numba's cache or compilation

        # CartPole's heuristics come from a wrapper of ours, which the bare loop must not pay for.
        cartpole = task.startswith("cartpole")
        env = gymnasium.make("CartPole-v1") if cartpole else rl_tasks.TASKS[task].make_env()
        env.reset(seed=0)
        started, bare = time.perf_counter(), 0.0
        training = rl_tasks.Training(task, episodes=episodes, preset=preset)
        while not training.done:
            rows = [row for _ in range(20) for row in training.advance()]
            bare += bare_seconds(env, sum(row["length"] for row in rows))
        steps = training.result().env_steps
        seconds = time.perf_counter() - started - bare
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "task": task,
        "preset": preset,
        "episodes": episodes,
        "steps": steps,
        "seconds": round(seconds, 2),
        "bare_seconds": round(bare, 2),
        "ratio": round(seconds / bare, 2),
        "first_use_seconds": round(first_use, 2),
        "peak_megabytes": round(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--presets", nargs="+", choices=["default", "paper"], default=["default"])
    parser.add_argument("--cheetah-episodes", type=int, default=200)
    options = parser.parse_args()

    torch.set_num_threads(1)
    print(measure.describe(measure.machine("gymnasium", "numba", "mujoco")))
    for task in options.tasks:
        episodes = 1000 if task.startswith("cartpole") else options.cheetah_episodes
        for preset in options.presets:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(json.dumps(pool.submit(compare, task, episodes, preset).result()), flush=True)


if __name__ == "__main__":
    main()
