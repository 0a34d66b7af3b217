"""Run the guards after an outer step, on the calls that the monitors of the losses saved.

The guards repeat calls that the step has already made, so they take no batch and no random number.
"""

import contextlib
from collections.abc import Iterator

from bilevel.data import sharding
from bilevel.guards.derivatives import SettingsFunction, setting_with_wrong_gradient
from bilevel.guards.loss_checks import (
    UNCHECKED,
    Finding,
    LossChecks,
    PassedChecks,
    SolverAssumptions,
    unchecked,
)
from bilevel.losses.loss import Loss
from bilevel.losses.monitor import is_watched
from bilevel.state import State
from solvers.derivatives.autodiff import FLAGS, graph_leaves
from solvers.errors import ProblemError
from solvers.torch_private import TorchError
from solvers.vectors import Tensors

_FREED_GRAPH = (
    "A loss rests on a graph that has been backpropagated through already. Return the loss without "
    "calling backward(), and detach any tensor that it keeps from an earlier computation."
)


class Guards:
    def __init__(self, inner: Loss, outer: Loss, passed: PassedChecks, enabled: bool) -> None:
        self._inner, self._outer, self._passed, self._enabled = inner, outer, passed, enabled
        self._originals: dict[str, str] = {}
        """For each function of hyper, a message if it used the user's tensors, not our copies."""
        self._settings: dict[str, tuple[SettingsFunction, Tensors, int]] = {}
        """The functions that set the inner optimiser and have yet to be checked, by name."""
        self._steps, self._awaits_review = 0, False
        self.found: dict[str, str] = {}
        """The faults so far, as messages by cause."""
        self.unchecked = ""
        """Why a check could not be made. This is not warned of, as a correct loss can cause it."""

    def prepare(self, state: State) -> None:
        if self._awaits_review:  # the last solve was a dry run, or it failed
            for loss in (self._inner, self._outer):
                loss.monitor.forget(restart=not self._steps)
        self._awaits_review = True
        # A loss that may write to params must not change an earlier state that shares them.
        if not (self._enabled and self._steps) or "writes" in self.found:
            state.params = state.params.clone()

    def note_result(self, name: str, tensors: Tensors) -> None:
        """Check that a function such as `inner_lr` used its argument, not the user's own hyper."""
        if self._enabled and name not in self._originals:
            hyper, reached = self._inner.hyper, set(map(id, graph_leaves(tensors)))
            pairs = zip(hyper.labels, hyper.tensors, strict=True)
            label = next((label for label, tensor in pairs if id(tensor) in reached), None)
            self._originals[name] = _describe_original(name, label) if label else ""

    def note_settings(
        self, name: str, function: SettingsFunction, hyper: Tensors, steps: int
    ) -> None:
        """Keep a function that sets the inner optimiser, to check it after the first outer step."""
        if self._enabled and not self._steps:
            self._settings[name] = function, hyper, steps

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn autograd's errors about what a loss did into errors that name cause and remedy."""
        try:
            yield
        except RuntimeError as error:
            if message := self._explain(error):
                raise ProblemError(message) from error
            raise

    def review(self, assumptions: SolverAssumptions) -> dict[str, str]:
        """Check what is new in the outer step that just ended, and return all faults so far."""
        self._steps, self._awaits_review = self._steps + 1, False
        if not self._enabled:
            return self.found
        if not self._inner.sharded or is_watched(self._steps):
            findings = self._check(assumptions)
            if self._inner.sharded:  # so that a warning made an error ends the step on every rank
                findings, _ = sharding.from_every_rank(findings)
            by_cause = dict(reversed(findings))  # the first message of each cause stays
            self.unchecked = by_cause.pop(UNCHECKED, self.unchecked)
            self.found = by_cause | self.found
        hooks = self._inner.hooks
        # If the loss's own gradient vanishes, the hooks have changed only the way to the minimum.
        if hooks.changed and not (assumptions.follows_steps or assumptions.converged):
            self.found["hooks"] = (
                f"A hook changes the gradient of {self._inner.params.labels[min(hooks.changed)]}, "
                f"so the inner steps may not lead to the minimum that {assumptions.solver} "
                'differentiates. Use solver="unrolled".'
            )
        return self.found

    def _explain(self, error: RuntimeError) -> str:
        if TorchError.REQUIRES_GRAD_CHANGED.matches(error):
            return FLAGS
        if TorchError.GRAPH_ALREADY_FREED.matches(error):
            return _FREED_GRAPH
        monitor = self._inner.monitor
        call = monitor.running or next(iter(monitor.calls), None)
        if call and TorchError.MODIFIED_IN_PLACE.matches(error):
            checks = LossChecks(self._inner, self._outer, {"inner": call}, self._passed)
            with checks, contextlib.suppress(Exception):  # torch's own error then stands
                return checks.writes()
        return ""

    def _check(self, assumptions: SolverAssumptions) -> list[Finding]:
        losses = self._inner, self._outer
        originals = [message for loss in losses for message in _originals_used(loss)]
        originals += filter(None, self._originals.values())
        found = [Finding("originals", message) for message in originals[:1]]
        settings, self._settings = self._settings, {}
        if (
            settings
            and assumptions.follows_steps
            and not originals
            and self._passed.is_due("settings")
        ):
            faults = [
                fault for name, at in settings.items() if (fault := _check_settings(name, *at))
            ]
            self._passed.record("settings", passed=not faults)
            found += faults
        saved = {loss.name: calls for loss in losses if (calls := loss.monitor.take())}
        for index in range(max(map(len, saved.values()), default=0)):
            pair = {name: calls[min(index, len(calls) - 1)] for name, calls in saved.items()}
            with LossChecks(self._inner, self._outer, pair, self._passed) as checks:
                found += (new := checks.findings(assumptions))
            if any(finding.cause != UNCHECKED for finding in new):
                break
        return found


def _check_settings(
    name: str, function: SettingsFunction, hyper: Tensors, steps: int
) -> Finding | None:
    try:
        path = setting_with_wrong_gradient(function, hyper, steps)
    except Exception as error:  # a function may fail in float64 in any way
        return unchecked(name, error)
    if path is None:
        return None
    setting = f"The {path[1:]} from {name}" if path else name
    return Finding(
        "steering",  # saved trainers hold this name of the cause
        f"{setting} changes with hyper in a way that its gradient misses. Compute it from "
        "hyper's tensors: float(), .item(), math and torch.tensor([...]) cut the "
        "gradient, where torch.stack and a tuple do not.",
    )


def _originals_used(loss: Loss) -> dict[str, bool]:
    """Describe each of the user's tensors that a loss used, and say if it used our copy too."""
    if not (used := loss.monitor.originals_used):
        return {}
    labels = (*loss.params.labels, *loss.hyper.labels)
    return {
        _describe_original(f"The {loss.name} loss", labels[index]): also_copy
        for index, also_copy in used.items()
    }


def refuse_originals(loss: Loss) -> None:
    """Raise if a loss used the user's tensor in place of our copy, whose gradient is then zero."""
    for message, also_copy in _originals_used(loss).items():
        if not also_copy:
            raise ProblemError(message)


def _describe_original(user: str, label: str) -> str:
    return (
        f"{user} uses the original {label}, which is only a constant here: it never moves, and "
        "gets no gradient. Reach it through the arguments, or detach it if it is meant as a "
        "constant."
    )
