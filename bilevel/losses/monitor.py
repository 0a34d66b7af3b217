"""Keep, for the guards, each call of a loss that does something that none did before."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from bilevel.data.batches import Batch
from bilevel.data.draws import Draws
from bilevel.data.generators import GLOBAL, Generators
from bilevel.losses.buffers import Buffers
from solvers.derivatives.autodiff import graph_nodes, reached_among
from solvers.vectors import Tensors

WATCHED = 32
"""So many batches are all watched, and then those whose number is a power of two."""
MOST_KEPT = 4
_FIRSTS = 3
"""So many first batches must be alike for the next one to be taken on trust."""

Traits = frozenset[Hashable]
"""A call's kinds of operation, the variables that it uses and the buffers that it changes."""


class Call(NamedTuple):
    params: Tensors
    hyper: Tensors
    buffers: Buffers
    batch: Batch
    draws: Draws
    traits: Traits = frozenset()


@dataclass
class _Habits:
    """Of a loss, over all problems that are built alike. They spare a loop of such the watching."""

    holds_generators: bool = True
    is_regular: bool = True
    """Whether it has kept to one set of traits, to its arguments and to torch's generator."""
    traits: Traits = frozenset()
    first_batches: int = 0
    later_batches: int = 0


def is_watched(number: int) -> bool:
    return number <= WATCHED or not number & (number - 1)


class CallMonitor:
    def __init__(
        self,
        name: str,
        owners: list[Any],
        originals: Tensors,
        verdicts: Callable[[], Any],
        guarded: bool,
    ) -> None:
        """`owners` may hold generators. `originals` are the caller's params and hyper."""
        self._name, self._owners, self._originals = name, owners, originals
        self._verdicts, self._guarded = verdicts, guarded
        self.calls: list[Call] = []
        """Those that the guards have yet to take."""
        self.running: Call | None = None
        """A watched call that has not returned."""
        self.strays: dict[int, bool] = {}
        """For each original that a loss reached, whether it also used its own copy."""
        self.draws_beyond_torch = False
        self._taken: list[Traits] = []
        self._batches = 0
        self._is_trusted = False

    @functools.cached_property
    def generators(self) -> Generators:
        """The global ones, and those that the loss or a module holds."""
        generators = Generators(*self._owners) if self._habits.holds_generators else GLOBAL
        self._habits.holds_generators = bool(generators.own)
        return generators

    def next_batch(self) -> tuple[Draws, bool]:
        """Its draws, and whether to `note` its call."""
        self._batches += 1
        habits, is_first = self._habits, self._batches == 1
        known = habits.first_batches >= _FIRSTS if is_first else habits.later_batches >= WATCHED
        self._is_trusted = known and habits.is_regular and self._batches <= WATCHED
        watch = is_watched(self._batches) and not self._is_trusted
        # Watching the other generators costs a small loss a tenth of its time.
        draws = Draws(self.generators if watch or self.draws_beyond_torch else None)
        return draws, self._guarded and (watch or is_first)

    def note(self, call: Call, values: list[Tensor], changed_buffers: list[int]) -> None:
        self.running, habits = None, self._habits
        earlier = [*self._taken, *(kept.traits for kept in self.calls)]
        if self._is_trusted and not earlier:  # another solver may still need it examined
            self.calls.append(call._replace(traits=habits.traits))
            return
        traits = self._inspect(call, values) | {("changes", index) for index in changed_buffers}
        if len(earlier) < MOST_KEPT and (not earlier or traits.difference(*earlier)):
            self.calls.append(call._replace(traits=traits))
        is_new = bool(habits.first_batches) and not traits <= habits.traits
        habits.is_regular &= not (is_new or self.strays or self.draws_beyond_torch)
        habits.traits = habits.traits or traits
        habits.first_batches += not earlier
        habits.later_batches += bool(earlier)

    def take(self) -> list[Call]:
        calls, self.calls = self.calls, []
        self._taken += [call.traits for call in calls]
        return calls

    def forget(self) -> None:
        """The calls of a step that failed, or of a rehearsal."""
        self.calls, self.running = [], None
        if not self._taken:
            self._batches = 0

    @functools.cached_property
    def _habits(self) -> _Habits:
        return self._verdicts().setdefault(f"habits of {self._name}", _Habits())

    def _inspect(self, call: Call, values: list[Tensor]) -> Traits:
        copies = (*call.params, *call.hyper)
        nodes = graph_nodes(values, stop=call.params)
        reached = set(map(id, reached_among(values, nodes, (*copies, *self._originals))))
        used: dict[int, bool] = {}  # one tensor may be in both params and hyper
        for original, copy in zip(self._originals, copies, strict=True):
            used[id(original)] = used.get(id(original), False) or id(copy) in reached
        for index, original in enumerate(self._originals):
            if id(original) in reached:
                self.strays.setdefault(index, used[id(original)])

        kinds = (type(node).__name__ for node in nodes if node.next_functions)
        uses = (("uses", index) for index, copy in enumerate(copies) if id(copy) in reached)
        return frozenset([*kinds, *uses])
