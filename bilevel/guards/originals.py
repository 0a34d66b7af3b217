"""Losses that reach the caller's tensors, where they should use their own copies."""

from bilevel.losses.loss import Loss
from solvers.errors import ProblemError

_REMEDY = "Reach it through the arguments, or detach it if it is meant as a constant."


def originals_reached(level: Loss) -> dict[str, bool]:
    """A message for each, and whether the loss also used its own copy."""
    labels = (*level.params.labels, *level.hyper.labels) if level.monitor.strays else ()
    return {
        describe(f"The {level.name} loss", labels[index]): also_copy
        for index, also_copy in level.monitor.strays.items()
    }


def refuse_originals(level: Loss) -> None:
    """One that is used in place of its copy would give a silent zero."""
    for message, also_copy in originals_reached(level).items():
        if not also_copy:
            raise ProblemError(message)


def describe(user: str, label: str) -> str:
    return (
        f"{user} uses the original {label}, which is only a constant here: it never moves, and "
        f"gets no gradient. {_REMEDY}"
    )
