"""A place in an iterable that can be stored, and found again by repeating the pass up to it."""

import warnings
from collections.abc import Iterator
from typing import Any

from bilevel.data.fingerprint import fingerprint
from bilevel.data.generators import Generators, States, moved, storable
from bilevel.data.reader import Batch, Epochs, Reader, is_plainly_indexed
from solvers.errors import BilevelWarning

MOST_JUMPS = 1000
"""Kept for one pass, at up to 20 kB each."""


class Cursor:
    def __init__(self, data: Any, name: str) -> None:
        self._name, self._reader, self._epochs = name, Reader(data), Epochs(data)
        self.generators = Generators(data)
        self._draws_as_it_goes = not is_plainly_indexed(data)
        self._in_order = getattr(data, "in_order", True) or not getattr(data, "num_workers", 0)
        self._iterator: Iterator[Batch] | None = None
        self._position = 0
        self._first: int | None = None
        """The fingerprint of the pass's first batch."""
        self._jumps: dict[int, States] = {}
        """By position: generators that the data drew from after other code had moved them."""
        self._left: States = {}
        self._own_are_behind = False
        """Whether a loaded state lacked the data's own generators, so that winding sets them."""

    def next(self) -> Batch | None:
        """From this pass or else from a new one. `None` if that is empty."""
        if self._iterator is None and self._position:
            self._wind_forward()
        if self._iterator is None or (batch := self._draw()) is None:
            self._epochs.advance()
            self._iterator, self._position, self._jumps, self._left = None, 0, {}, {}
            if (batch := self._draw()) is None:
                return None
            self._first = fingerprint(batch)
        self._position += 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        own = [] if self._own_are_behind else self.generators.own
        return {
            "position": self._position,
            "first": self._first,
            "jumps": dict(self._jumps),
            "generators": storable(self.generators.states(own)),
            "epochs": [self._epochs.base, self._epochs.current],
            "workers": self._reader.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = state if "jumps" in state else self._from_first_format(state)
        self._position, self._first = state["position"], state["first"]
        self._jumps, self._left, self._iterator = dict(state["jumps"]), {}, None
        self._epochs.base, self._epochs.current = state["epochs"]
        self._reader.load_state_dict(state["workers"])
        self.generators.restore(state["generators"])
        self._own_are_behind = bool(self._position) and not state["generators"]

    def _from_first_format(self, state: dict[str, Any]) -> dict[str, Any]:
        """It knew torch's global generators and the loader's own, and never set an epoch."""
        own = next((name for name in self.generators.own if name.endswith(".generator")), "")
        start = {"torch": state["shuffle"]} if state["shuffle"] else {}
        start |= {} if state["own"] is None else {own: [state["own"]]}
        if state["position"]:
            self._epochs.base = None
            self._epochs.advance()
        return {
            "position": state["position"],
            "first": None,
            "jumps": {0: start},
            "generators": {} if state.get("own_now") is None else {own: [state["own_now"]]},
            "epochs": [self._epochs.base, self._epochs.current],
            "workers": {"seeds": None, "generators": {}},
        }

    def _draw(self) -> Batch | None:
        if self._position and not (self._draws_as_it_goes and len(self._jumps) < MOST_JUMPS):
            return self._read()
        before, batch = self.generators.states(), self._read()
        after = self.generators.states()
        # Workers start from copies of the data's own generators, and so never move them.
        drawn = {*moved(before, after), *(() if self._position else self.generators.own)}
        if jumped := moved(self._left, {name: before[name] for name in drawn}):
            self._jumps[self._position] = storable({name: before[name] for name in jumped})
        self._left |= {name: after[name] for name in drawn}
        return batch

    def _read(self, skip: int = 0) -> Batch | None:
        with self._epochs.applied():
            if self._iterator is None:
                self._iterator = self._reader.start(skip)
            return next(self._iterator, None)

    def _wind_forward(self) -> None:
        exact = self._in_order and len(self._jumps) < MOST_JUMPS
        names = ("torch", "numpy", "python") if self._own_are_behind else None
        with self.generators.untouched(names):
            try:
                exact &= self._repeat_pass()
            except BaseException:
                self._iterator = None
                raise
        self._own_are_behind = False
        if not exact:
            warnings.warn(
                f"{self._name} could not be brought back to where it was, so its next batches may "
                "differ from those of a run that never stopped. Keep the data the same and in "
                "order, and draw its randomness from a global generator of torch, NumPy or "
                "Python, or from one that is an attribute of the dataset or the sampler.",
                BilevelWarning,
                stacklevel=2,
            )

    def _repeat_pass(self) -> bool:
        """Whether it came out as it did."""
        if self._reader.can_skip and self._first is not None and self._position > 3:
            # Twice, as a dataset with a state of its own gives the same batch only once.
            repeats = [fingerprint(self._restart()) == self._first for _ in range(2)]
            return self._restart(skip=self._position - 1) is not None and all(repeats)
        batch = self._restart()
        same = self._first in (None, fingerprint(batch))
        for position in range(1, self._position):
            self.generators.restore(self._jumps.get(position, {}))
            batch = self._read()
        return same and batch is not None

    def _restart(self, skip: int = 0) -> Batch | None:
        self.generators.restore(self._jumps.get(0, {}))
        self._iterator = None
        return self._read(skip)
