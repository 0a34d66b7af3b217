"""The checks of one saved call of each loss: which of them a solver needs, and their messages."""

import contextlib
import logging
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from bilevel.guards.derivatives import LossDerivatives
from bilevel.guards.replay import ReplayedCall, changed_attributes, changed_buffers
from bilevel.losses.loss import Loss
from bilevel.losses.monitor import SavedCall, is_watched
from solvers.derivatives.autodiff import grad
from solvers.torch_private import has_post_accumulate_hook

ALWAYS_COMPARED = 10**6
"""A loss with more entries than this gets finite differences only if its trace looks suspect."""
MOST_COMPARED = 10**8
"""A loss with more entries than this gets no finite differences, as float64 might not fit."""
UNCHECKED = "unchecked"
"""The cause of a finding which says only that a check could not be made."""

_log = logging.getLogger(__name__)


class SolverAssumptions(NamedTuple):
    """What the solver relied on in an outer step, which decides what has to be checked."""

    solver: str
    follows_steps: bool
    """Whether the solver differentiated the inner steps, and not the minimum of the inner loss."""
    second_derivatives: bool
    """Whether the solver took second derivatives of the inner loss."""
    through_params: bool
    """Whether the solver differentiated the inner gradient by params, and not only by hyper."""
    trained: bool
    converged: bool


class Finding(NamedTuple):
    """A fault that a guard found. A trainer warns once for each cause, and stores the causes."""

    cause: str
    message: str


def unchecked(subject: str, error: Exception) -> Finding:
    _log.debug("The guards could not check %s.", subject, exc_info=error)
    reason = str(error).strip().partition("\n")[0][:200].rstrip(".")
    return Finding(
        UNCHECKED,
        f"The guards could not check {subject}: calling it again on copies of its arguments, also "
        f"in float64, raised {type(error).__name__}({reason!r}). The hypergradient may still be "
        "right, which bilevel.check can test.",
    )


class PassedChecks:
    """The checks that one `Problem` has passed, which its later solves can skip.

    A check that may depend on the tensors' values is repeated ever less often: see `is_watched`.
    """

    def __init__(self) -> None:
        self._for_any_values: set[Hashable] = set()
        self._solves: Counter[Hashable] = Counter()

    def is_due(self, key: Hashable) -> bool:
        self._solves[key] += 1
        return key not in self._for_any_values and is_watched(self._solves[key])

    def record(self, key: Hashable, passed: bool, for_any_values: bool = False) -> None:
        if not passed:
            self._solves[key] = 0
        elif for_any_values:
            self._for_any_values.add(key)


class LossChecks(contextlib.ExitStack):
    """The checks of one saved call of each loss. Leaving the block puts all generators back.

    Each check returns a message, which is empty if the check passed.
    """

    def __init__(
        self, inner: Loss, outer: Loss, calls: dict[str, SavedCall], passed: PassedChecks
    ) -> None:
        """`calls` are by the loss's name."""
        super().__init__()
        self._inner, self._outer, self._calls, self._passed = inner, outer, calls, passed
        self._replays: dict[str, ReplayedCall] = {}
        self._depends_on_values = False
        """Set by a running check if the loss might fail it when its tensors hold other values."""

    def findings(self, assumptions: SolverAssumptions) -> list[Finding]:
        """Return the first fault of the losses, any fault of the hooks, and the crashed checks."""
        found = []
        for finding in filter(None, self._check_losses(assumptions)):
            found.append(finding)
            if finding.cause != UNCHECKED:
                break  # writes and state spoil the derivatives too, so the first cause is enough
        if "inner" in self._calls and (of_hooks := self._run("hooks", self._inner, self._hooks)):
            found.append(of_hooks)
        return found

    def writes(self) -> str:
        if not (writes := self._replay(self._inner).trace.writes):
            return ""
        index, place = next(iter(writes.items()))
        return (
            f"The inner loss writes to {self._inner.params.labels[index]} {place}, and no "
            "gradient follows such a write. Compute the constrained value from the parameter, "
            "as torch.nn.utils.parametrize does, and leave the parameter as it is."
        )

    def _check_losses(self, assumptions: SolverAssumptions) -> Iterator[Finding | None]:
        inner, outer = self._inner, self._outer
        if "inner" in self._calls:
            yield self._run("writes", inner, self.writes)
            if assumptions.trained:
                yield self._run("state", inner, self._state, "inner")
            if assumptions.trained and "outer" in self._calls:
                yield self._run("state", outer, self._state, "outer")
            if assumptions.second_derivatives:
                hooked = assumptions.follows_steps and bool(inner.hooks.changed)
                options = assumptions.through_params, hooked
                yield self._run("derivatives", inner, self._inner_second_derivative, *options)
            if not assumptions.follows_steps and inner.kind == "loss":
                compared = assumptions.second_derivatives
                yield self._run("derivatives", inner, self._inner_gradient, compared)
        if "outer" in self._calls:
            yield self._run("derivatives", outer, self._outer_gradient)

    def _run(
        self, cause: str, loss: Loss, check: Callable[..., str], *options: Hashable
    ) -> Finding | None:
        """Run a check of `loss`, unless calls with the same graphs have passed it."""
        key = check.__name__, options, *((name, call.graph) for name, call in self._calls.items())
        if not self._passed.is_due(key):
            return None
        self._depends_on_values = False
        try:
            message = check(*options)
        except Exception as error:  # the outer step itself worked, and a guard must not undo it
            self._passed.record(key, passed=False)
            return unchecked(f"the {loss.name} loss", error)
        self._passed.record(key, not message, for_any_values=not self._depends_on_values)
        return Finding(cause, message) if message else None

    def _state(self, name: str) -> str:
        """Check that the loss of this name does not depend on state that the inner loss leaves."""
        loss = self._inner if name == "inner" else self._outer
        inner, reader = self._replay(self._inner), self._replay(loss)
        if not (inner.is_repeatable and reader.is_repeatable):
            # Random noise does no harm, but a value kept from earlier params does.
            if reader.is_repeatable or not reader.trace.cuts:
                return ""
            return (
                f"The {name} loss gives another value each time on the same arguments, and may be "
                f"keeping {reader.trace.cuts[0]}. Solvers call it more often than a training "
                "loop, and no gradient follows such state. Make the loss a function of its "
                "arguments alone."
            )
        if (attributes := changed_attributes(inner, reader)).matters:
            return (
                f"The inner loss sets {_first_two(attributes.names)}, and the {name} loss depends "
                "on it. Each call gets a new copy of the model, so that is lost. Keep it in a "
                "buffer."
            )
        if not (buffers := changed_buffers(inner, reader, bool(loss.tasks))).matters:
            self._depends_on_values = attributes.may_matter or buffers.may_matter
            return ""
        why = (
            "with tasks, buffers keep their first values"
            if loss.tasks
            else "the hypergradient takes buffers for constants, though these follow params"
        )
        return (
            f"The {name} loss depends on a buffer that training changes "
            f"({_first_two(buffers.names)}), but {why}. Keep BatchNorm in training mode in both "
            "losses. Freeze other such layers with .eval(), or use one without state, as "
            "weight_norm."
        )

    def _inner_second_derivative(self, by_params_too: bool, hooked: bool) -> str:
        def error_of(derivatives: LossDerivatives) -> float:
            hooks = self._inner.hooks if hooked else None
            return derivatives.second_order_error(by_params_too, hooks)

        return self._compare(self._inner, "second", error_of, hooked)

    def _inner_gradient(self, second_was_compared: bool) -> str:
        # Detached values do no harm to an implicit solver if the second derivative is right.
        if second_was_compared and not self._replay(self._inner).trace.gradient_overrides:
            return ""
        return self._compare(self._inner, "first", LossDerivatives.first_order_error)

    def _outer_gradient(self) -> str:
        call = self._replay(self._outer)
        if call.loses_params:
            return (
                "The outer loss has no gradient by params, so the hypergradient misses all "
                "that training does. Compute it outside torch.no_grad() and inference_mode(), "
                "and without .item(). For an accuracy, return (a smooth loss, {name: number})."
            )
        if call.trace.cuts and not call.trace.gradient_overrides:
            return ""  # a surrogate loss is written for its gradient, and not for its value
        return self._compare(self._outer, "first", LossDerivatives.first_order_error)

    def _compare(
        self,
        loss: Loss,
        order: str,
        error_of: Callable[[LossDerivatives], float],
        hooked: bool = False,
    ) -> str:
        call = self._replay(loss)
        trace = call.trace
        suspects = [*trace.gradient_overrides, *["a hook on params"] * hooked, *trace.cuts]
        # A suspect part may have a weight of zero for now, as in g·w + (1 − g)·w.detach() at g = 1.
        self._depends_on_values = is_suspect = bool(suspects) or trace.is_unusual
        if not call.is_repeatable or (trace.size > ALWAYS_COMPARED and not is_suspect):
            return ""
        culprit = next((suspect for suspect in suspects if suspect not in trace.reads), None)
        if trace.size > MOST_COMPARED:
            obstacle = f"it touches over {MOST_COMPARED:,} values"
            return _untested(loss, obstacle, culprit) if culprit else ""
        try:
            error = error_of(LossDerivatives(call))
        except Exception as failure:  # a loss may fail in float64 in any way
            if not culprit:
                raise
            _log.debug("The %s loss was not compared.", loss.name, exc_info=True)
            return _untested(loss, f"it failed in float64 with {type(failure).__name__}", culprit)
        if not error:
            return ""
        cause = " or ".join(suspects[:2]) or "an operation whose derivative torch gets wrong"
        return (
            f"The {order} derivative of the {loss.name} loss differs from finite differences by "
            f"{error:.1e}, relatively, so the hypergradient is not that of training on it. The "
            f"likely cause is {cause}. Write that part with plain differentiable operations."
        )

    def _hooks(self) -> str:
        """Check that params have no hook that matters and that the inner solve left out."""
        loss = self._inner
        self._depends_on_values = True  # and on the hooks, which are no part of the graph
        for name, tensor in zip(loss.params.names, loss.params.tensors, strict=True):
            if has_post_accumulate_hook(tensor):
                return (
                    f"{loss.params.label(name)} has a post-accumulate-grad hook, which is never "
                    "called here. If it changes the gradient, register it with register_hook."
                )
        if not loss.hooks or loss.hooks.were_applied:
            return ""
        call, hooks = self._replay(loss), loss.hooks.anew()
        params, hyper = call.arguments()
        values = call.evaluate(params, hyper).values
        hooks.apply(grad(values[0], params) if loss.kind == "loss" else values)
        if not hooks.changed:
            return ""
        return (
            f"A hook changes the gradient of {loss.params.labels[min(hooks.changed)]}, but "
            "this inner solve does not apply hooks. Give an inner loss and a first-order "
            'inner_optimizer, such as sgd or adam, and use solver="unrolled".'
        )

    def _replay(self, loss: Loss) -> ReplayedCall:
        if loss.name not in self._replays:
            self.enter_context(loss.monitor.generators.untouched())
            self.enter_context(warnings.catch_warnings(action="ignore"))
            self._replays[loss.name] = ReplayedCall(loss, self._calls[loss.name])
        return self._replays[loss.name]


def _untested(loss: Loss, obstacle: str, culprit: str) -> str:
    return (
        f"The {loss.name} loss could not be tested, as {obstacle}, and its derivatives "
        f"may be spoilt by {culprit}. Try bilevel.check on a small copy in float64."
    )


def _first_two(names: list[str]) -> str:
    return ", ".join(names[:2]) + f" and {len(names) - 2} more" * (len(names) > 2)
