"""Positions in the user's data that can be marked, stored and returned to.

There is one `Cursor` for each kind of data. `KeptDraws` is the fallback for data that does not
give the same batches a second time.
"""

import functools
import itertools
import random
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from bilevel.data.randomness import GLOBAL, Generators, States, moved, storable
from bilevel.data.reader import Batch, Epochs, Reader, fingerprint, is_plainly_indexed
from solvers.errors import BilevelWarning, ProblemError

Position = dict[str, Any]
"""A cursor's mark. Checkpoints store it, so its keys must stay as they are."""
Item = TypeVar("Item")

MAX_SAVED_STATES = 1000
"""The most batches of one pass whose random state a cursor saves. Each takes up to 20 kB."""


class RewindWarning(BilevelWarning):
    """A loader may not give the same batches after it was rewound."""


class Cursor:
    """An endless reader of one data source, which can return to a position that it marked.

    This base class calls a function of params for each batch. Without data, every batch is empty.
    """

    def __init__(self, data: Any, name: str) -> None:
        self._data, self._name, self._position = data, name, 0

    @functools.cached_property
    def generators(self) -> Generators:
        return GLOBAL if isinstance(self._data, list | tuple | None) else Generators(self._data)

    def next(self, params: Callable[[], Any]) -> Batch:
        return () if self._data is None else (self._data(params()),)

    def mark(self) -> Position:
        own = self.generators.states(self.generators.own)
        return {"position": self._position} | ({"generators": storable(own)} if own else {})

    def rewind(self, mark: Position) -> None:
        """Return to a mark, which a cursor in another process may have made."""
        self._position = mark["position"]
        self.generators.restore(mark.get("generators", {}))


class SequenceCursor(Cursor):
    """Cycles through a sequence of batches, in order or shuffled anew for each pass."""

    def __init__(self, data: Any, name: str, shuffled: bool) -> None:
        super().__init__(data, name)
        self._shuffled = shuffled

    def next(self, params: Callable[[], Any]) -> Batch:
        epoch, index = divmod(self._position, len(self._data))
        if self._shuffled:
            self._position += 1
            return (self._data[_shuffled_order(epoch, len(self._data))[index]],)
        self._position = index + 1
        return (self._data[index],)


class GeneratorCursor(Cursor):
    """Reads a Python generator, which cannot be rewound.

    A generator that only samples from the global random generators has no position to lose. To
    find out, a resumed run draws the second batch again, and warns if it differs.
    """

    def __init__(self, data: Any, name: str) -> None:
        super().__init__(data, name)
        self._is_resumed = False
        self._second: dict[str, Any] | None = None
        """The second batch's fingerprint, and the global random state that it was drawn from."""

    def next(self, params: Callable[[], Any]) -> Batch:
        if self._is_resumed:
            self._is_resumed = False
            if batch := self._redraw_second():
                return batch
        states = storable(GLOBAL.states()) if self._position == 1 else None
        batch = self._draw()
        if states:
            self._second = {"random": states, "fingerprint": fingerprint(batch)}
        return batch

    def mark(self) -> Position:
        return {"position": self._position, "second": self._second}

    def rewind(self, mark: Position) -> None:
        """Resume a generator that is still unused. A generator in use goes on where it is."""
        if mark["position"] and not self._position:
            self._position, self._second = mark["position"], mark.get("second")
            self._is_resumed = True

    def _redraw_second(self) -> Batch | None:
        """Draw the second batch again. If it differs, warn and return it, so that it is used."""
        batch = None
        if self._second:
            with GLOBAL.replaying(self._second["random"]):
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


class LoaderCursor(Cursor):
    """Reads pass after pass of a loader, or of another iterable that starts again.

    After `rewind`, the next draw first repeats the pass up to the marked position, from the random
    state that the pass had.
    """

    def __init__(self, data: Any, name: str) -> None:
        super().__init__(data, name)
        self._reader, self._epochs, self.generators = Reader(data), Epochs(data), Generators(data)
        self._draws_during_pass = not is_plainly_indexed(data)
        self._in_order = getattr(data, "in_order", True) or not getattr(data, "num_workers", 0)
        self._iterator: Iterator[Batch] | None = None
        self._first_fingerprint: int | None = None
        self._saved_states: dict[int, States] = {}
        """The random state before a batch of this pass, by the batch's index. A generator is
        saved only if the batch drew from it and other code had moved it since the data last did."""
        self._latest_states: States = {}
        """The state of each generator just after the data last drew from it."""
        self._lacks_own_states = False
        """Whether the mark lacked the data's own generators. Repeating the pass then sets them."""

    def next(self, params: Callable[[], Any]) -> Batch:
        if self._iterator is None and self._position:
            self._catch_up()
        if self._iterator is None or (batch := self._read_and_save_states()) is None:
            self._epochs.advance()
            self._iterator, self._position = None, 0
            self._saved_states, self._latest_states = {}, {}
            if (batch := self._read_and_save_states()) is None:
                raise empty_data_error(self._name)
            self._first_fingerprint = fingerprint(batch)
        self._position += 1
        return batch

    def mark(self) -> Position:
        own = [] if self._lacks_own_states else self.generators.own
        return {
            "position": self._position,
            "first": self._first_fingerprint,
            "jumps": dict(self._saved_states),
            "generators": storable(self.generators.states(own)),
            "epochs": [self._epochs.base, self._epochs.current],
            "workers": self._reader.state_dict(),
        }

    def rewind(self, mark: Position) -> None:
        mark = mark if "jumps" in mark else self._from_first_format(mark)
        super().rewind(mark)
        self._iterator, self._first_fingerprint = None, mark["first"]
        self._saved_states, self._latest_states = dict(mark["jumps"]), {}
        self._epochs.base, self._epochs.current = mark["epochs"]
        self._reader.load_state_dict(mark["workers"])
        self._lacks_own_states = bool(self._position) and not mark["generators"]

    def _from_first_format(self, mark: Position) -> Position:
        """Migrate a mark that holds only torch's generators and the loader's, and no epoch."""
        own = next((name for name in self.generators.own if name.endswith(".generator")), "")
        start = {"torch": mark["shuffle"]} if mark["shuffle"] else {}
        start |= {} if mark["own"] is None else {own: [mark["own"]]}
        if mark["position"]:
            self._epochs.base = None
            self._epochs.advance()
        return {
            "position": mark["position"],
            "first": None,
            "jumps": {0: start},
            "generators": {} if mark.get("own_now") is None else {own: [mark["own_now"]]},
            "epochs": [self._epochs.base, self._epochs.current],
            "workers": {"seeds": None, "generators": {}},
        }

    def _read_and_save_states(self) -> Batch | None:
        has_room = len(self._saved_states) < MAX_SAVED_STATES
        if self._position and not (self._draws_during_pass and has_room):
            return self._read()
        before, batch = self.generators.states(), self._read()
        after = self.generators.states()
        # Workers draw from copies of the data's generators, so the originals seem unused.
        drawn = {*moved(before, after), *(() if self._position else self.generators.own)}
        if changed := moved(self._latest_states, {name: before[name] for name in drawn}):
            self._saved_states[self._position] = storable({name: before[name] for name in changed})
        self._latest_states |= {name: after[name] for name in drawn}
        return batch

    def _read(self, skip: int = 0) -> Batch | None:
        with self._epochs.applied():
            if self._iterator is None:
                self._iterator = self._reader.start(skip)
            return next(self._iterator, None)

    def _catch_up(self) -> None:
        exact = self._in_order and len(self._saved_states) < MAX_SAVED_STATES
        with (GLOBAL if self._lacks_own_states else self.generators).untouched():
            try:
                exact &= self._repeat_pass()
            except BaseException:
                self._iterator = None
                raise
        self._lacks_own_states = False
        if not exact:
            warnings.warn(
                f"{self._name} could not be brought back to where it was, so its next batches may "
                "differ from those of a run that never stopped. Keep the data the same and in "
                "order, and draw its randomness from a global generator of torch, NumPy or "
                "Python, or from one that is an attribute of the dataset or the sampler.",
                RewindWarning,
                stacklevel=2,
            )

    def _repeat_pass(self) -> bool:
        """Read up to the position. Return whether the pass began as before and got that far."""
        first = self._first_fingerprint
        if self._reader.can_skip and first is not None and self._position > 3:
            # Compare twice: a dataset with a state of its own gives the same batch only once.
            repeats = [fingerprint(self._restart()) == first for _ in range(2)]
            return self._restart(skip=self._position - 1) is not None and all(repeats)
        batch = self._restart()
        same = first in (None, fingerprint(batch))
        for position in range(1, self._position):
            self.generators.restore(self._saved_states.get(position, {}))
            batch = self._read()
        return same and batch is not None

    def _restart(self, skip: int = 0) -> Batch | None:
        self.generators.restore(self._saved_states.get(0, {}))
        self._iterator = None
        return self._read(skip)


class KeptDraws(Generic[Item]):
    """Keeps what is drawn in memory, and hands it out again when `position` is set back."""

    def __init__(self, keeps_new: bool = True) -> None:
        self.position, self.keeps_new = 0, keeps_new
        self.items: dict[int, Item] = {}

    def next(self, draw: Callable[[], Item]) -> Item:
        if (position := self.position) in self.items:
            item = self.items[position]
        else:
            item = draw()
            if self.keeps_new:
                self.items[position] = item
        self.position = position + 1
        return item


def empty_data_error(name: str) -> ProblemError:
    return ProblemError(
        f"{name} is empty: it has no batches. With drop_last=True, a DataLoader needs "
        "at least batch_size examples."
    )


@functools.lru_cache(maxsize=4)
def _shuffled_order(epoch: int, length: int) -> list[int]:
    return random.Random(epoch).sample(range(length), length)
