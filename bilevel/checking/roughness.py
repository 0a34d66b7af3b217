"""Test whether the exact gradient of a training run predicts the effect of a real step in hyper."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from bilevel.checking.repeatable import Change, RepeatableProblem
from bilevel.outer_step import Derivative, OuterStep, follows_the_steps
from solvers.derivatives.autodiff import graph_nodes
from solvers.errors import NoEffectError, NonFiniteError
from solvers.inner.optimizers import FirstOrder
from solvers.inner.plan import ByGroup
from solvers.inner.problem import InnerProblem
from solvers.inner.rules import Value
from solvers.report import Status
from solvers.vectors import Tensors, norm

USEFUL_STEP = 0.1
"""The relative change of hyper that an outer step might make."""
_NEGLIGIBLE = 1e-3
_AMPLIFYING = 100
"""A run that magnifies a small change of params by more than this factor is unstable."""
_KINKS = {
    "Relu": "ReLU",
    "LeakyRelu": "LeakyReLU",
    "Hardtanh": "ReLU6 or Hardtanh",
    "MaxPool": "max pooling",
    "AdaptiveMaxPool": "max pooling",
    "Abs": "abs",
    "Clamp": "clamp",
}
"""The operations with a kink: how their autograd nodes' names start, and what users call them."""


class Forecast(NamedTuple):
    """The predicted and the measured rise of the outer loss over a step along the gradient."""

    predicted: float
    measured: float
    loss: float

    @property
    def error(self) -> float:
        """The relative error: 0.5 is off by a factor of two, and above 1 the sign is wrong."""
        if not math.isfinite(self.measured):
            return math.inf
        scale = max(self.predicted, abs(self.measured), 2 * _NEGLIGIBLE * abs(self.loss))
        return abs(self.predicted - self.measured) / (scale or 1.0)

    @property
    def is_rough(self) -> bool:
        return self.error > 0.5


def forecast(repeatable: RepeatableProblem, step: OuterStep, found: Derivative) -> Forecast | None:
    """Test the gradient over a useful step, if it follows every step of the user's optimiser."""
    problem, report = repeatable.problem, found.report
    own_steps = problem.inner_steps and isinstance(step.solution.problem.optimizer, FirstOrder)
    if not (own_steps and follows_the_steps(report.solver)) or report.status is Status.APPROXIMATE:
        return None
    if not (slope := norm(repeatable.free_gradient(found.total) * repeatable.units)):
        return None
    measured = _slope_along_gradient(repeatable, step, found, USEFUL_STEP)
    return Forecast(slope * USEFUL_STEP, measured * USEFUL_STEP, found.loss)


def describe_roughness(
    repeatable: RepeatableProblem, step: OuterStep, found: Derivative, seen: Forecast, wrong: bool
) -> str | None:
    """Describe a rough run and the remedies that were tried on it.

    Return `None` if the run is smooth, and the forecast failed only because the gradient is wrong.
    """
    kinks, growth = describe_kinks(step), found.report.residual
    if wrong and not kinks and growth <= _AMPLIFYING:
        slope = _slope_along_gradient(repeatable, step, found, USEFUL_STEP / 10)
        if math.isclose(slope * USEFUL_STEP, seen.measured, rel_tol=0.25):
            return None
    helped, failed = [], []
    for remedies in _remedies(step, found):
        for remedy, change in remedies:
            calmer = _forecast_with(repeatable.changed(change), step)
            if calmer and not calmer.is_rough:
                helped.append(f"{remedy} (outer loss {calmer.loss:.4g})")
                break
        else:
            failed.append(remedy)
    sentences = [
        "The run is too rough in hyper for its gradient to be of use. For a change of hyper of "
        f"about {USEFUL_STEP:.0%}, it predicts that the outer loss of {seen.loss:.4g} moves by "
        f"{seen.predicted:+.2g}, but training gives {seen.measured:+.2g}.",
        f"The steps amplify a small change {growth:.0e}-fold." if growth > _AMPLIFYING else "",
        f"It became smooth with {', or with '.join(helped)}." if helped else "",
        f"It stayed rough with {', and with '.join(failed)}." if failed else "",
        kinks,
        "A longer warm-up, larger batches or fewer steps may smooth it too.",
    ]
    return " ".join(filter(None, sentences))


def describe_kinks(step: OuterStep) -> str:
    """Name the operations with kinks in the inner loss. The text is empty if there are none."""
    objective, hyper = step.solution.objective, step.state.hyper
    if objective.kind != "loss":
        return ""
    loss = objective.function(objective.layout.leaves(step.solution.params), hyper)
    names = {type(node).__name__ for node in graph_nodes([loss])}
    kinks = {kink for start, kink in _KINKS.items() if any(n.startswith(start) for n in names)}
    if not kinks:
        return ""
    return (
        f"The inner gradient jumps at the kinks of {' and '.join(sorted(kinks))}, and no "
        "derivative sees a jump. GELU, SiLU, softplus and average pooling have none."
    )


def _slope_along_gradient(
    repeatable: RepeatableProblem, step: OuterStep, found: Derivative, length: float
) -> float:
    gradient = repeatable.free_gradient(found.total) * repeatable.units
    direction = gradient / norm(gradient) * repeatable.units
    return repeatable.slope(direction, length, step.outer.was_whole)


def _remedies(step: OuterStep, found: Derivative) -> Iterator[list[tuple[str, Change]]]:
    """Yield a list of changes for each setting that may smooth a run, with the mildest first."""
    yield [
        (f"{words} of the learning rate", functools.partial(_slower, factor=factor))
        for words, factor in (("a third", 1 / 3), ("a tenth", 0.1))
    ]
    typical = found.report.inner_grad_norm / math.sqrt(len(step.solution.params))
    if typical and hasattr(step.solution.problem.optimizer, "eps"):
        eps = 10.0 ** math.ceil(math.log10(typical))
        yield [(f"eps={eps:g}", lambda problem: _with_setting(problem, "eps", lambda _: eps))]


def _forecast_with(repeatable: RepeatableProblem, like: OuterStep) -> Forecast | None:
    try:
        return forecast(repeatable, *repeatable.differentiate(like.solver))
    except (NonFiniteError, NoEffectError):
        return None


def _slower(problem: InnerProblem, factor: float) -> InnerProblem:
    if (rate := problem.learning_rate) is not None:
        return replace(problem, learning_rate=lambda hyper, step: rate(hyper, step) * factor)
    return _with_setting(problem, "lr", lambda lr: lr * factor)


def _with_setting(
    problem: InnerProblem, name: str, change: Callable[[Value], Value]
) -> InnerProblem:
    if (plan := problem.plan) is None:
        optimizer = problem.optimizer
        assert isinstance(optimizer, FirstOrder)
        changed = {name: change(getattr(optimizer, name))}
        return replace(problem, optimizer=optimizer.model_copy(update=changed))

    def settings(hyper: Tensors, step: int) -> ByGroup:
        own = plan.settings(hyper, step)
        value = own[name]
        return own | {name: list(map(change, value)) if isinstance(value, list) else change(value)}

    return replace(problem, plan=replace(plan, settings=settings))
