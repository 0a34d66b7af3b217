"""Keep, for the guards, each call of a loss that does something that none did before."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from torch import Tensor

from bilevel.door.batches import Batch
from bilevel.door.calling.buffers import Buffers
from bilevel.door.calling.draws import Draws
from bilevel.door.loading.generators import GLOBAL, Generators
from solvers.derivatives.autodiff import graph_nodes, reached_among
from solvers.vectors import Tensors

WATCHED = 32
"""So many batches are all watched, and then those whose number is a power of two."""
MOST_KEPT = 4

Traits = frozenset[Hashable]
"""A call's kinds of operation, the variables that it uses and the buffers that it changes."""


class Call(NamedTuple):
    params: Tensors
    hyper: Tensors
    buffers: Buffers
    batch: Batch
    draws: Draws
    traits: Traits = frozenset()


def is_watched(number: int) -> bool:
    return number <= WATCHED or not number & (number - 1)


class Witness:
    def __init__(
        self, name: str, owners: list[Any], originals: Tensors, verdicts: Callable[[], Any]
    ) -> None:
        """`owners` may hold generators. `originals` are the caller's params and hyper."""
        self._name, self._owners, self._originals = name, owners, originals
        self._verdicts = verdicts
        self.calls: list[Call] = []
        """Those that the guards have yet to take."""
        self.running: Call | None = None
        """A watched call that has not returned."""
        self.strays: dict[int, bool] = {}
        """For each original that a loss reached, whether it also used its own copy."""
        self.draws_beyond_torch = False
        self._taken: list[Traits] = []
        self._batches = 0

    @functools.cached_property
    def generators(self) -> Generators:
        """The global ones, and those that the loss or a module holds."""
        verdicts, key = self._verdicts(), f"generators of {self._name}"
        generators = Generators(*self._owners) if verdicts.get(key, True) else GLOBAL
        verdicts[key] = bool(generators.own)
        return generators

    def next_batch(self) -> tuple[Draws, bool]:
        """Its draws, and whether to watch it. A loss that was always alike is trusted to be so."""
        self._batches += 1
        watch = self._batches == 1 or (
            is_watched(self._batches) and (self._batches > WATCHED or self._alike < WATCHED)
        )
        # Watching the other generators costs a small loss a tenth of its time.
        beyond = self.draws_beyond_torch or self._batches <= WATCHED
        return Draws(self.generators if beyond else None), watch

    def note(self, call: Call, values: list[Tensor], changed_buffers: list[int]) -> None:
        copies = (*call.params, *call.hyper)
        nodes = graph_nodes(values, stop=call.params)
        reached = set(map(id, reached_among(values, nodes, (*copies, *self._originals))))
        used: dict[int, bool] = {}  # one tensor may be in both params and hyper
        for original, copy in zip(self._originals, copies, strict=True):
            used[id(original)] = used.get(id(original), False) or id(copy) in reached
        for index, original in enumerate(self._originals):
            if id(original) in reached:
                self.strays.setdefault(index, used[id(original)])

        traits: Traits = frozenset(
            [
                *(type(node).__name__ for node in nodes if node.next_functions),
                *(("uses", index) for index, copy in enumerate(copies) if id(copy) in reached),
                *(("changes", index) for index in changed_buffers),
            ]
        )
        earlier = [*self._taken, *(kept.traits for kept in self.calls)]
        is_new = not earlier or bool(traits.difference(*earlier))
        if is_new and len(earlier) < MOST_KEPT:
            self.calls.append(call._replace(traits=traits))
        if earlier:
            self._alike = -math.inf if is_new or self.strays else self._alike + 1
        self.running = None

    def take(self) -> list[Call]:
        calls, self.calls = self.calls, []
        self._taken += [call.traits for call in calls]
        return calls

    def forget(self) -> None:
        """The calls of a step that failed, or of a rehearsal."""
        self.calls, self.running = [], None
        if not self._taken:
            self._batches = 0

    @property
    def _alike(self) -> float:
        """How many later batches, in problems like this one, showed nothing new."""
        return self._verdicts().get(f"alike in {self._name}", 0)

    @_alike.setter
    def _alike(self, count: float) -> None:
        self._verdicts()[f"alike in {self._name}"] = count
