"""Noticing a reward function that remembers the step before, which interleaved episodes spoil."""

import pickle
import warnings
from typing import Any

import cloudpickle

from bilevel import BilevelWarning
from rl_tasks.experience.rollouts import Scorer
from rl_tasks.task import RewardFunction

Arguments = tuple[Any, Any, Any, dict[str, Any]]


def warn_of_memory(score: Scorer, one: Arguments, other: Arguments) -> None:
    functions = [score.primary, *score.heuristics.values()]
    for source, function in zip(score.sources, functions, strict=True):
        if function is not None and _remembers(function, one, other):
            warnings.warn(
                f"{source} depends on the step that it saw before, but it is called for several "
                "episodes in turn. Keep what it must remember in a wrapper of the environment and "
                'pass it through info, or use settings={"envs": 1}.',
                BilevelWarning,
                stacklevel=3,
            )


def _remembers(function: RewardFunction, one: Arguments, other: Arguments) -> bool:
    """Asks copies, each as often, so that neither noise nor a schedule passes for memory."""

    def after(earlier: Arguments) -> Any:
        copy = pickle.loads(cloudpickle.dumps(function))
        copy(*earlier)
        return copy(*one)

    try:
        usual, odd = after(one), after(other)
        return bool(usual != odd and (usual, odd) * 4 == tuple(map(after, (one, other) * 4)))
    except Exception:  # it cannot be copied, or cannot be asked out of turn
        return False
