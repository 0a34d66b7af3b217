"""Keeps pickles from earlier releases loading after the classes that they name have moved.

A pickle imports each class by the path that the class had when the pickle was written. Each old
module therefore gets a stand-in in `sys.modules`, which imports the new module on first use.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "barfi.replay.rewards.Alignment": "paper.rewards.Alignment",
    "barfi.replay.rewards.Blend": "paper.rewards.Blend",
    "collector.Collector": "paper.collector.Collector",
    "courses.base.Learned": "algorithm.Learned",
    "courses.ppo._as_it_was": "barfi.algorithm._fixed_report",
    "courses.ppo._play": "ppo.algorithm._evaluate",
    "courses.replay._play": "paper.algorithm._evaluate",
    "courses.replay_results.LearnedReward": "paper.results.LearnedReward",
    "courses.replay_results.TrainedPolicy": "paper.results.TrainedPolicy",
    "courses.replay_results.explain": "paper.results.explain",
    "experience.arena.Arena": "ppo.context.RunContext",
    "experience.budget.Budget": "budget.Budget",
    "experience.collector.Collector": "paper.collector.Collector",
    "experience.entry.Entry": "paper.collector.Entry",
    "experience.rollouts.Scorer": "task.Scorer",
    "experience.rollouts.compiled": "paper.rollouts.compiled",
    "experience.rollouts.through_gymnasium": "paper.rollouts.through_gymnasium",
    "policies.Gaussian": "paper.policies.Gaussian",
    "policies.Softmax": "paper.policies.Softmax",
    "policies._Readout": "paper.policies._Readout",
    "rewards.Alignment": "paper.rewards.Alignment",
    "rewards.Blend": "paper.rewards.Blend",
    "rollouts.Scorer": "task.Scorer",
    "rollouts.compiled": "paper.rollouts.compiled",
    "rollouts.through_gymnasium": "paper.rollouts.through_gymnasium",
}
"""Maps each old path within `rl_tasks` to the present one."""
_REMOVED_PACKAGES = ("barfi.replay", "courses", "experience")


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        path = MOVED.get(f"{self.__name__.removeprefix('rl_tasks.')}.{name}")
        if path is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = path.rpartition(".")
        return getattr(import_module(f"rl_tasks.{module}"), new_name)


def register_old_modules() -> None:
    for module in (*_REMOVED_PACKAGES, *(path.rpartition(".")[0] for path in MOVED)):
        sys.modules[f"rl_tasks.{module}"] = _OldModule(f"rl_tasks.{module}")
