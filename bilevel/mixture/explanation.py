"""A mixture's result in words and in a picture."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bilevel.mixture.schedule import WeightChange

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNIFICANT, _MANY_EPOCHS, _MOST_BANDS = 2.0, 2.0, 10


class SourceSummary(NamedTuple):
    """What is known of one source."""

    share: float
    weight: float
    start: float
    floor: float
    cap: float
    t_statistic: float
    """How much more it helped than the other sources, in standard errors."""
    epochs: float | None


def sentence(name: str, summary: SourceSummary) -> str:
    share, weight, start, floor, cap, t_statistic, epochs = summary
    text = f"{name} made up {share:.1%} of the examples, from a starting weight of {start:.1%}"
    if epochs and epochs >= _MANY_EPOCHS:
        text += f", and was read {epochs:.0f} times over"
    if floor >= cap:
        return f"{text}; its weight was fixed."
    if np.isnan(t_statistic):
        return f"{text}; it has not been measured yet."
    if abs(t_statistic) < _SIGNIFICANT:
        text += "; it was not clearly better or worse for the target than the rest"
    else:
        more = "more" if t_statistic > 0 else "less"
        errors = f"{abs(t_statistic):.1f} standard errors"
        text += f"; it helped the target {more} than the rest, by {errors}"
    if weight <= floor or (weight >= cap and cap < 1):
        text += f", and is now at its {'floor' if weight <= floor else 'cap'}"
    return f"{text}."


def draw_weights(names: Sequence[str], changes: Sequence[WeightChange], step: int) -> "Figure":
    """Stack the weights over the batches. The smallest of many sources share one band."""
    from matplotlib.figure import Figure

    steps = [*(change.step for change in changes), max(step, changes[-1].step + 1)]
    weights = np.array([change.weights for change in (*changes, changes[-1])]).T
    order = np.argsort(-weights.sum(1), kind="stable")
    bands, labels = list(weights[order]), [names[index].replace("$", r"\$") for index in order]
    if len(names) > _MOST_BANDS:
        kept = _MOST_BANDS - 1
        bands[kept:], labels[kept:] = [sum(bands[kept:])], [f"{len(names) - kept} others"]
    figure = Figure(figsize=(8, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    areas = upper.stackplot(steps, bands, step="post")
    upper.legend(areas[::-1], labels[::-1], loc="center left", bbox_to_anchor=(1, 0.5))
    upper.set(ylabel="Weight", ylim=(0, 1), xlim=(0, steps[-1]))
    lower.plot(steps[1:-1], [change.target_loss for change in changes[1:]], color="black")
    lower.set(xlabel="Batch", ylabel="Target loss")
    return figure
