"""Losses that reach the caller's tensors, where they should use their own copies."""

from bilevel.door.level import Level
from solvers.errors import ProblemError

_REMEDY = "Reach it through the arguments, or detach it if it is meant as a constant."


def originals_reached(level: Level) -> dict[str, bool]:
    """A message for each, and whether the loss also used its own copy."""
    labels = (*level.params.labels, *level.hyper.labels) if level.witness.strays else ()
    return {
        describe(f"The {level.name} loss", labels[index]): also_copy
        for index, also_copy in level.witness.strays.items()
    }


def refuse_originals(level: Level) -> None:
    """One that is used in place of its copy would give a silent zero."""
    for message, also_copy in originals_reached(level).items():
        if not also_copy:
            raise ProblemError(message)


def describe(user: str, label: str) -> str:
    return (
        f"{user} uses the original {label}, which is only a constant here: it never moves, and "
        f"gets no gradient. {_REMEDY}"
    )
