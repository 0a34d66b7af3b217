"""Run the guards after an outer step, on the calls that its witnesses kept.

They repeat calls that the step has already made, so they take no batch and no random number.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

from bilevel.data import sharding
from bilevel.guards import originals
from bilevel.guards.examination import Examination, SolverAssumptions
from bilevel.guards.learned_settings import Steering, cut_gradient
from bilevel.losses.loss import Loss
from bilevel.losses.monitor import is_watched
from bilevel.state import State
from solvers.derivatives.autodiff import FLAGS, graph_leaves
from solvers.errors import ProblemError
from solvers.vectors import Tensors

Findings = dict[str, str]
"""Messages by cause."""


_USED_GRAPH = (
    "A loss rests on a graph that has been backpropagated through already. Return the loss without "
    "calling backward(), and detach any tensor that it keeps from an earlier computation."
)


class Guards:
    def __init__(self, inner: Loss, outer: Loss, stand_in: Loss | None, enabled: bool) -> None:
        self._enabled = enabled
        self._inner, self._outer, self._stand_in = inner, outer, stand_in
        self._noted: dict[str, str] = {}
        self._untested: dict[str, Callable[[], str]] = {}
        self._steps, self._is_open = 0, False
        self.found: Findings = {}

    def prepare(self, state: State) -> None:
        """Before an inner solve. A loss that writes to params must not reach an earlier state."""
        if self._enabled and self._is_open:
            self._inner.monitor.forget()
            self._outer.monitor.forget()
        self._is_open = True
        if not self._steps or "writes" in self.found:
            state.params = state.params.clone()

    def note(self, source: str, tensors: Tensors) -> None:
        """What a function of hyper returned."""
        if self._enabled and source not in self._noted:
            hyper, reached = self._inner.hyper, set(map(id, graph_leaves(tensors)))
            pairs = zip(hyper.labels, hyper.tensors, strict=True)
            label = next((label for label, tensor in pairs if id(tensor) in reached), None)
            self._noted[source] = originals.describe(source, label) if label else ""

    def note_steering(self, source: str, function: Steering, hyper: Tensors, steps: int) -> None:
        """A function of hyper and the step, to be tested after the first outer step."""
        if self._enabled and not self._steps:
            self._untested[source] = functools.partial(cut_gradient, source, function, hyper, steps)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Name the cause of torch's complaint about what a loss did."""
        try:
            yield
        except RuntimeError as error:
            if "change requires_grad flags" in str(error):
                raise ProblemError(FLAGS) from error
            if "backward through the graph a second time" in str(error):
                raise ProblemError(_USED_GRAPH) from error
            monitor = self._inner.monitor
            call = monitor.running or next(iter(monitor.calls), None)
            if "inplace" in str(error) and call:
                with Examination(self._inner, self._outer, {"inner": call}) as examination:
                    if message := examination.writes():
                        raise ProblemError(message) from error
            raise

    def review(self, assumptions: SolverAssumptions) -> Findings:
        """After an outer step. It costs something only if a loss did something new."""
        if not self._enabled:
            return {}
        self._steps, self._is_open = self._steps + 1, False
        if not self._inner.sharded or is_watched(self._steps):
            self.found = self._examine(assumptions) | self.found
        hooks = self._inner.hooks
        # Where the loss's own gradient vanishes, the hooks have changed only the way there.
        if hooks.changed and not (assumptions.follows_steps or assumptions.converged):
            self.found["hooks"] = (
                f"A hook changes the gradient of {self._inner.params.labels[min(hooks.changed)]}, "
                f"so the inner steps may not lead to the minimum that {assumptions.solver} "
                'differentiates. Use solver="unrolled".'
            )
        return self.found

    def _examine(self, assumptions: SolverAssumptions) -> Findings:
        levels = self._inner, self._outer
        strays = [message for level in levels for message in originals.originals_reached(level)]
        strays += filter(None, self._noted.values())
        found = [("originals", stray) for stray in strays[:1]]
        untested, self._untested = self._untested, {}
        if assumptions.follows_steps and not strays:
            messages = (self._once(source, test) for source, test in untested.items())
            found += [("steering", message) for message in messages if message]
        if self._stand_in:  # a stand-in is meant to differ, and may rest on a fixed model
            self._stand_in.monitor.take()
        taken = {level.name: calls for level in levels if (calls := level.monitor.take())}
        for index in range(max(map(len, taken.values()), default=0)):
            pair = {name: calls[min(index, len(calls) - 1)] for name, calls in taken.items()}
            with Examination(self._inner, self._outer, pair) as examination:
                if said := examination.findings(assumptions):
                    found += said
                    break
        if self._inner.sharded:  # so that a warning made an error ends the step on every rank
            found, _ = sharding.from_every_rank(found)
        return dict(reversed(found))

    def _once(self, source: str, test: Callable[[], str]) -> str:
        verdicts = self._inner.verdicts()
        if (key := f"steering by {source}") not in verdicts:
            verdicts[key] = test()
        return verdicts[key]
