"""Keeps pickles from earlier releases loading after the classes that they name have moved.

A pickle imports each class by the path that the class had when the pickle was written. Each old
module therefore gets a stand-in in `sys.modules`, which imports the new module on first use.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "barfi.learned.AlignedReward": "barfi.rewards.AlignedReward",
    "barfi.replay.rewards.Alignment": "paper.rewards.Alignment",
    "barfi.replay.rewards.Blend": "paper.rewards.Blend",
    "collector.Collector": "paper.collector.Collector",
    "courses.base.Learned": "algorithm.Learned",
    "courses.ppo._as_it_was": "barfi.algorithm._fixed_report",
    "courses.ppo._play": "ppo.algorithm._evaluate",
    "courses.replay._play": "paper.algorithm._evaluate",
    "courses.replay_results.LearnedReward": "paper.rewards.LearnedReward",
    "courses.replay_results.TrainedPolicy": "paper.policies.TrainedPolicy",
    "courses.replay_results.explain": "paper.rewards.explain",
    "experience.arena.Arena": "ppo.collector.RunContext",
    "experience.budget.Budget": "algorithm.Budget",
    "experience.collector.Collector": "paper.collector.Collector",
    "experience.entry.Entry": "paper.collector.Entry",
    "experience.rollouts.Scorer": "task.Scorer",
    "experience.rollouts.compiled": "environments.compiled.play_compiled",
    "experience.rollouts.through_gymnasium": "paper.collector.through_gymnasium",
    "models.actor.Actor": "ppo.actor.Actor",
    "models.moments.Moments": "models.observations.Moments",
    "models.trained.NeuralPolicy": "ppo.actor.NeuralPolicy",
    "policies.Gaussian": "paper.policies.Gaussian",
    "policies.Softmax": "paper.policies.Softmax",
    "policies._Readout": "paper.policies._Readout",
    "rewards.Alignment": "paper.rewards.Alignment",
    "rewards.Blend": "paper.rewards.Blend",
    "rollouts.Scorer": "task.Scorer",
    "rollouts.compiled": "environments.compiled.play_compiled",
    "rollouts.through_gymnasium": "paper.collector.through_gymnasium",
    "wrapping.PaysLearnedReward": "run.PaysLearnedReward",
    "wrapping.VectorPaysLearnedReward": "run.VectorPaysLearnedReward",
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
