"""The paper's nine built-in tasks, and the look-up of a task by name."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType, ModuleType
from typing import Any

from bilevel import ConfigError
from bilevel.config import nearest
from rl_tasks.environments import cartpole, gridworld, halfcheetah, mountaincar
from rl_tasks.environments.compiled import play_compiled
from rl_tasks.paper.collector import Entry
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import Task


def _from_info(key: str, observation: Any, action: Any, following: Any, info: Any) -> float:
    return info[key]


def _small(
    module: ModuleType, heuristic: str, episodes: int, description: str, variant: str = ""
) -> Entry:
    key = heuristic + variant
    return Entry(
        Task(module.make, partial(_from_info, key), description=description),
        f"{module.__name__.rpartition('.')[2]}-{heuristic}",
        episodes,
        module.features,
        partial(play_compiled, module.play, module.HEURISTICS.index(key), module.LIMIT),
    )


def _cheetah(weight: int) -> Entry:
    task = Task(
        halfcheetah.make,
        partial(halfcheetah.control_cost, weight),
        primary_reward=halfcheetah.forward_reward,
        description=f"Run forward; the heuristic is a control cost of {weight}·‖a‖²",
    )
    play = partial(halfcheetah.play, weight)
    return Entry(task, f"halfcheetah-{weight}x", 10_000, halfcheetah.features, play, 32, 0.1)


_ENTRIES = (
    _small(gridworld, "aligned", 2000, "Reach the far corner; the heuristic draws towards it"),
    _small(
        gridworld, "misaligned", 2000, "Reach the far corner; the heuristic pays for the centre"
    ),
    _small(gridworld, "partial", 2000, "Reach the far corner; the heuristic misleads at the start"),
    _small(cartpole, "aligned", 1000, "Balance a pole; the heuristic follows a PD controller"),
    _small(cartpole, "misaligned", 1000, "Balance a pole; the heuristic defies a PD controller"),
    _small(mountaincar, "aligned", 500, "Climb the hill; the heuristic pays for pumping energy"),
    _small(mountaincar, "partial", 2000, "Climb the hill; the heuristic pays for speed"),
    _cheetah(1),
    _cheetah(4),
)

TASKS: Mapping[str, Task] = MappingProxyType({entry.name: entry.task for entry in _ENTRIES})
"""The built-in tasks by name."""


def look_up(task: str | Task) -> Entry:
    """Return a built-in task's entry, or a default entry for a user's task."""
    for entry in _ENTRIES:
        if task is entry.task or task == entry.name:
            return entry
    if isinstance(task, Task):
        return Entry(task)
    raise unknown("task", task, TASKS, " For any other environment, pass an rl_tasks.Task.")


def variant_for(entry: Entry, settings: TrainingSettings) -> Entry:
    """Adapt MountainCar's heuristics to `revision`, and its features to `authors_details`."""
    environment, _, heuristic = entry.name.partition("-")
    if environment != "mountaincar":
        return entry
    variant = "_before" if settings.revision == 1 else ""
    if variant:
        entry = _small(mountaincar, heuristic, entry.episodes, entry.task.description, variant)
    if not settings.authors_details:
        return entry
    column = mountaincar.HEURISTICS.index(heuristic + variant)
    play = partial(play_compiled, mountaincar.authors_play, column, mountaincar.LIMIT)
    return replace(entry, features=mountaincar.authors_features, fast_rollout=play)


def unknown(kind: str, given: object, names: Collection[str], advice: str = "") -> ConfigError:
    return ConfigError(f"{kind}: unknown {kind} {given!r}. {nearest(str(given), names)}{advice}")
