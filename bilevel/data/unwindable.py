"""A Python generator as data. It cannot be stored, so a resumed run finds out if that matters."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from bilevel.data.fingerprint import fingerprint
from bilevel.data.generators import GLOBAL, storable
from bilevel.data.reader import Batch
from solvers.errors import BilevelWarning, ProblemError


class Unwindable:
    def __init__(self, data: Iterator[Any], name: str) -> None:
        self._data, self._name = data, name
        self._position, self._is_resumed = 0, False
        self._second: dict[str, Any] | None = None
        """The second batch's fingerprint, and the global generators that it was made from."""

    def next(self) -> Batch:
        if self._is_resumed:
            self._is_resumed = False
            if batch := self._test():
                return batch
        states = storable(GLOBAL.states()) if self._position == 1 else None
        batch = self._draw()
        if states:
            self._second = {"random": states, "fingerprint": fingerprint(batch)}
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"position": self._position, "second": self._second}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """One that is in use goes on where it is, as after a step that failed."""
        if state["position"] and not self._position:
            self._position, self._second = state["position"], state.get("second")
            self._is_resumed = True

    def _test(self) -> Batch | None:
        """One that can make its second batch at any time has no position. Any other loses none."""
        batch = None
        if self._second:
            with GLOBAL.untouched():
                GLOBAL.restore(self._second["random"])
                batch = self._draw()
            if fingerprint(batch) == self._second["fingerprint"]:
                self._position -= 1
                return None
        warnings.warn(
            f"{self._name} is a generator, which cannot be brought back to where it was, so its "
            "next batches may differ from those of a run that never stopped. Pass a list, a "
            "DataLoader or another iterable that starts again.",
            BilevelWarning,
            stacklevel=2,
        )
        return batch

    def _draw(self) -> Batch:
        if not (batch := tuple(itertools.islice(self._data, 1))):
            raise ProblemError(
                f"{self._name} ran dry after {self._position} batches: a generator is exhausted "
                "once and cannot start again. Pass a list, a DataLoader or an endless generator."
            )
        self._position += 1
        return batch
