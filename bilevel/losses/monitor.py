"""Watch the calls of a loss during a solve, and save those that the guards should check."""

import functools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from bilevel.data.randomness import GLOBAL, Draws, Generators
from bilevel.data.reader import Batch
from bilevel.state import Buffers
from solvers.derivatives.autodiff import graph_nodes, reached_among
from solvers.vectors import Tensors

WATCHED = 32
"""Every batch up to this number is watched. After it, only those numbered by a power of two are."""
_MOST_SAVED = 4


class SavedCall(NamedTuple):
    """One call of a loss, with all that is needed to repeat it."""

    params: Tensors
    hyper: Tensors
    buffers: Buffers
    batch: Batch
    draws: Draws
    graph: int = 0
    """A hash of the call's autograd graph and of which buffers it changed, but not of values."""


@dataclass
class LossHistory:
    """What earlier solves of a `Problem` saw of one loss, so that later solves can watch less."""

    repeats: Counter[int] = field(default_factory=Counter)
    """For the graph of a solve's first call, how many later batches did nothing new."""
    irregular: set[int] = field(default_factory=set)
    """The graphs of the first calls after which some batch did something new."""
    solves_without_generators: int = 0
    """In how many solves in a row the loss and the modules held no random generator."""

    def is_regular(self, graph: int) -> bool:
        """Whether the batches after a first call with this graph can go unwatched."""
        return self.repeats[graph] >= WATCHED and graph not in self.irregular


def is_watched(number: int) -> bool:
    """Whether the batch, step or solve with this number, counted from 1, is watched."""
    return number <= WATCHED or not number & (number - 1)


class CallMonitor:
    """Watches one loss for the length of a solve or of a trainer.

    It finds the random generators that the loss draws from, which solvers need in order to repeat a
    call. If the problem has guards, it also saves each call that does something new: a call that
    has a new kind of operation, uses another tensor of params or hyper, or changes another buffer.
    """

    def __init__(
        self, owners: list[Any], originals: Tensors, history: LossHistory, saves_calls: bool
    ) -> None:
        """`owners` may hold generators. `originals` are the user's own params and hyper."""
        self._owners, self._originals = owners, originals
        self._history, self._saves_calls = history, saves_calls
        self.calls: list[SavedCall] = []
        self.running: SavedCall | None = None
        """A watched call that has started and not returned."""
        self.originals_used: dict[int, bool] = {}
        """Whether the loss also used our copy, by the index of each user's tensor that it used."""
        self.draws_beyond_torch = False
        """Whether the loss has drawn from a generator other than torch's global one."""
        self._features: list[set[Hashable]] = []
        """What each saved call did, including the calls that the guards have taken."""
        self._first_graph: int | None = None
        self._batches = 0

    @functools.cached_property
    def generators(self) -> Generators:
        history = self._history
        history.solves_without_generators += 1
        if not is_watched(history.solves_without_generators):
            return GLOBAL  # the search takes a twentieth of a small solve
        if (generators := Generators(*self._owners)).own:
            history.solves_without_generators = 0
        return generators

    def next_batch(self) -> tuple[Draws, bool]:
        """Return the next batch's record of random draws, and whether to `note` its first call."""
        self._batches += 1
        watch = is_watched(self._batches)
        if self._first_graph is not None and self._batches <= WATCHED:
            watch = not self._history.is_regular(self._first_graph)
        # Watching generators other than torch's costs a small loss a tenth of its time.
        return Draws(self.generators if watch or self.draws_beyond_torch else None), watch

    def note(self, call: SavedCall, values: list[Tensor], changed_buffers: list[int]) -> None:
        """Look at a watched call that returned `values`, and save the call if it is new."""
        self.running, graph, is_new = None, 0, False
        if self._saves_calls:
            features, graph = self._inspect(call, values, changed_buffers)
            is_new = not self._features or bool(features.difference(*self._features))
            if is_new and len(self._features) < _MOST_SAVED:
                self.calls.append(call._replace(graph=graph))
                self._features.append(features)
        if self._first_graph is None:
            self._first_graph = graph
        elif is_new or self.originals_used or self.draws_beyond_torch:
            self._history.irregular.add(self._first_graph)
        else:
            self._history.repeats[self._first_graph] += 1

    def take(self) -> list[SavedCall]:
        calls, self.calls = self.calls, []
        return calls

    def forget(self, restart: bool) -> None:
        """Drop the calls of a dry run or a failed step. `restart` counts batches from 1 again."""
        del self._features[len(self._features) - len(self.calls) :]
        self.calls, self.running = [], None
        if restart:
            self._batches, self._first_graph = 0, None

    def _inspect(
        self, call: SavedCall, values: list[Tensor], changed_buffers: list[int]
    ) -> tuple[set[Hashable], int]:
        """Return the set of things that a call did, and the hash of its graph."""
        copies = (*call.params, *call.hyper)
        nodes = graph_nodes(values, stop=call.params)
        reached = set(map(id, reached_among(values, nodes, (*copies, *self._originals))))
        used = [index for index, copy in enumerate(copies) if id(copy) in reached]
        # Originals are compared by id, since one tensor may be in both params and hyper.
        used_by_copy = {id(self._originals[index]) for index in used}
        for index, original in enumerate(self._originals):
            if id(original) in reached:
                self.originals_used.setdefault(index, id(original) in used_by_copy)

        effects = [*(("uses", i) for i in used), *(("changes", i) for i in changed_buffers)]
        # A detached input shows only as an empty edge, so the edges are part of the hash.
        operations = [
            (type(node).__name__, *[source is None for source, _ in edges])
            for node in nodes
            if (edges := node.next_functions)
        ]
        return {*effects, *(name for name, *_ in operations)}, hash((*effects, *operations))
