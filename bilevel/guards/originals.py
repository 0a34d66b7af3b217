"""Messages for a loss that uses the user's original tensors in place of its arguments."""

from bilevel.losses.loss import Loss
from solvers.errors import ProblemError


def originals_used(loss: Loss) -> dict[str, bool]:
    """Return a message for each original that a loss used, and whether it also used the copy."""
    if not (used := loss.monitor.originals_used):
        return {}
    labels = (*loss.params.labels, *loss.hyper.labels)
    return {
        describe_original(f"The {loss.name} loss", labels[index]): also_copy
        for index, also_copy in used.items()
    }


def refuse_originals(loss: Loss) -> None:
    """Raise if a loss used an original and not its copy, whose gradient would silently be zero."""
    for message, also_copy in originals_used(loss).items():
        if not also_copy:
            raise ProblemError(message)


def describe_original(user: str, label: str) -> str:
    return (
        f"{user} uses the original {label}, which is only a constant here: it never moves, and "
        "gets no gradient. Reach it through the arguments, or detach it if it is meant as a "
        "constant."
    )
