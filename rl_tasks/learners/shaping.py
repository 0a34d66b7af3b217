"""Fixed ways to mix the primary reward with the heuristics."""

from collections.abc import Callable

from torch import Tensor

from rl_tasks.experience.episodes import Batch

Shaping = Callable[[Batch, float], Tensor]
"""(batch, discount) -> the reward to learn from"""


def primary(batch: Batch, discount: float) -> Tensor:
    return batch.primary


def naive(batch: Batch, discount: float) -> Tensor:
    return batch.primary + batch.aux.sum(1)


def potential(batch: Batch, discount: float) -> Tensor:
    """r_p + γ·r_aux(s′, a′) − r_aux(s, a), where r_aux is 0 after the last step."""
    aux = batch.aux.sum(1)
    return batch.primary + discount * aux.roll(-1) * batch.continues - aux
