"""Run the guards after a problem's first outer step, and keep what they find.

They repeat calls that the step has already made, so they take no batch and no random number.
"""

import contextlib
from collections.abc import Iterator

from bilevel.door import sharding
from bilevel.door.guards import originals
from bilevel.door.guards.examination import Examination, Reliance
from bilevel.door.level import Level
from bilevel.door.state import State
from solvers.derivatives.autodiff import graph_leaves
from solvers.errors import ProblemError
from solvers.vectors import Tensors

Findings = dict[str, str]
"""Messages by cause."""


class Guards:
    def __init__(self, inner: Level, outer: Level) -> None:
        self._inner, self._outer = inner, outer
        self._noted: dict[str, str] = {}
        self._reviewed = False
        self.found: Findings = {}

    def prepare(self, state: State) -> None:
        """Before an inner solve. A loss that writes to params must not reach an earlier state."""
        if not self._reviewed:
            self._inner.witness.call = self._outer.witness.call = None
        if not self._reviewed or "writes" in self.found:
            state.params = state.params.clone()

    def note(self, source: str, tensors: Tensors) -> None:
        """What a function of hyper returned."""
        if source not in self._noted:
            hyper, reached = self._inner.hyper, set(map(id, graph_leaves(tensors)))
            pairs = zip(hyper.labels, hyper.tensors, strict=True)
            label = next((label for label, tensor in pairs if id(tensor) in reached), None)
            self._noted[source] = originals.describe(source, label) if label else ""

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Name the cause of torch's complaint about a write in place."""
        try:
            yield
        except RuntimeError as error:
            if "inplace" in str(error) and self._inner.witness.call:
                with Examination(self._inner, self._outer) as examination:
                    if message := examination.writes():
                        raise ProblemError(message) from error
            raise

    def review(self, reliance: Reliance) -> Findings:
        """After an outer step. Only the first costs anything."""
        if not self._reviewed:
            self.found, self._reviewed = self._examine(reliance), True
            for level in (self._inner, self._outer):
                level.witness.call, level.witness.is_wanted = None, False
        hooks = self._inner.hooks
        # Where the loss's own gradient vanishes, the hooks have changed only the way there.
        if hooks.changed and not (reliance.follows_steps or reliance.converged):
            self.found["hooks"] = (
                f"A hook changes the gradient of {self._inner.params.labels[min(hooks.changed)]}, "
                f"so the inner steps may not lead to the minimum that {reliance.solver} "
                'differentiates. Use solver="unrolled".'
            )
        return self.found

    def _examine(self, reliance: Reliance) -> Findings:
        strays = [
            originals.describe(f"The {level.name} loss", label)
            for level in (self._inner, self._outer)
            for label in originals.originals_reached(level)
        ]
        strays += filter(None, self._noted.values())
        with Examination(self._inner, self._outer) as examination:
            found = [("originals", stray) for stray in strays[:1]] + examination.findings(reliance)
        if self._inner.sharded:  # so that a warning made an error ends the step on every rank
            found, _ = sharding.from_every_rank(found)
        return dict(reversed(found))
