"""Losses that reach the caller's tensors, where they should use their own copies."""

from bilevel.door.level import Level
from solvers.errors import ProblemError

_REMEDY = "Reach it through the arguments, or detach it if it is meant as a constant."


def originals_reached(level: Level) -> dict[str, bool]:
    """By label, whether the level's first call also used its own copy."""
    if (call := level.witness.call) is None:
        return {}
    reached = set(map(id, call.reached))
    labels = (*level.params.labels, *level.hyper.labels)
    originals = (*level.params.tensors, *level.hyper.tensors)
    found: dict[int, tuple[str, bool]] = {}
    for label, original, copy in zip(labels, originals, (*call.params, *call.hyper), strict=True):
        if id(original) in reached:
            label, used = found.get(id(original), (label, False))
            found[id(original)] = label, used or id(copy) in reached
    return dict(found.values())


def refuse_originals(level: Level) -> None:
    """One that is used in place of its copy would give a silent zero."""
    for label, also_copy in originals_reached(level).items():
        if not also_copy:
            raise ProblemError(describe(f"The {level.name} loss", label))


def describe(user: str, label: str) -> str:
    return (
        f"{user} uses the original {label}, which is only a constant here: it never moves, and "
        f"gets no gradient. {_REMEDY}"
    )
