"""Start passes over a loader, and learn from it what its batches do not show."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as loading
from torch.utils.data import DataLoader, IterableDataset

from bilevel.data.generators import Generators, States, storable

Batch = tuple[Any, ...]
"""The arguments that a loss takes after params and hyper: one batch, or none."""

_SHUFFLE_AT_THE_START = (
    loading.SequentialSampler,
    loading.RandomSampler,
    loading.SubsetRandomSampler,
    loading.WeightedRandomSampler,
    loading.DistributedSampler,
)


class Collated(tuple[Any, ...]):
    """A `Batch` from a loader."""

    collated: int | None = None
    """The number of items that the loader put into it."""


def read(data: Any) -> Iterator[Batch]:
    """One pass, beside any other over the same data."""
    return Reader(data, keeps_workers=False).start()


def is_plainly_indexed(data: Any) -> bool:
    """Whether its length is exact, and the order of a pass is settled by its first batch."""
    if not _is_torchs(data) or type(data.batch_sampler) not in (loading.BatchSampler, type(None)):
        return False
    sampler = getattr(data.batch_sampler, "sampler", data.sampler)
    draws_as_it_goes = getattr(sampler, "replacement", False) and sampler.generator is not None
    return type(sampler) in _SHUFFLE_AT_THE_START and not draws_as_it_goes


class Reader:
    """Reads a copy of a loader, whose persistent workers it can bring back as they were."""

    def __init__(self, data: Any, keeps_workers: bool = True) -> None:
        self._data = data
        self._persistent = keeps_workers and getattr(data, "persistent_workers", False)
        self._loader: Any = None
        self._seeds: Tensor | None = None
        """The state of the generator from which the workers were seeded."""
        self._at_start: dict[int, States] = {}
        self._latest: dict[int, States] = {}

    @property
    def can_skip(self) -> bool:
        """Whether batches can be passed over unread. Workers would miss their random draws."""
        data = self._data
        return is_plainly_indexed(data) and data.batch_sampler is not None and not data.num_workers

    def start(self, skip: int = 0) -> Iterator[Batch]:
        if self._latest:
            self._at_start = self._at_start | {k: storable(v) for k, v in self._latest.items()}
        if self._loader is None or not self._persistent:
            self._loader = self._copy()
        if skip:
            vars(self._loader)["batch_sampler"] = _After(self._data.batch_sampler, skip)
        batches = iter(self._loader)
        if not _is_torchs(self._data):
            return ((batch,) for batch in batches)
        # No reference back to self: workers must end as soon as their reader is dropped.
        self._latest = {}
        return map(functools.partial(_unpack, self._latest), batches)

    def state_dict(self) -> dict[str, Any]:
        """As at the start of the current pass."""
        return {"seeds": self._seeds, "generators": self._at_start}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seeds, self._at_start = state["seeds"], state["generators"]
        self._loader, self._latest = None, {}

    def _copy(self) -> Any:
        data = self._data
        if not (_is_torchs(data) or (isinstance(data, DataLoader) and data.persistent_workers)):
            return data
        loader = copy.copy(data)
        vars(loader).update(_iterator=None, persistent_workers=self._persistent)
        if _is_torchs(data):
            counts = data.batch_sampler is not None
            loader.collate_fn = _Collate(data.collate_fn, counts, self._persistent)
        if self._persistent and self._at_start and self._seeds is not None:
            # Only the first pass draws the workers' seed, so a later one must not draw it again.
            loader.generator = torch.Generator().set_state(self._seeds.cpu())
            loader.worker_init_fn = functools.partial(_revive, data.worker_init_fn, self._at_start)
        elif self._persistent:
            self._seeds = (data.generator or torch.default_generator).get_state()
        return loader


class Epochs:
    """Calls `set_epoch` as a training loop would, counting on from what the user last set."""

    def __init__(self, data: Any) -> None:
        batches, dataset = getattr(data, "batch_sampler", None), getattr(data, "dataset", data)
        stream = dataset if isinstance(dataset, IterableDataset) else None
        owners = (
            getattr(data, "sampler", None),
            batches,
            getattr(batches, "sampler", None),
            stream,
        )
        self._owners: list[Any] = list(
            {id(o): o for o in owners if hasattr(o, "set_epoch")}.values()
        )
        self.base: int | None = None
        self.current = 0

    def advance(self) -> None:
        base = next(iter(self._own_epochs().values()), 0)
        self.base, self.current = base, self.current + 1 if base == self.base else base

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Other streams read the same sampler, and the user gets it back as it was."""
        before = self._own_epochs()
        for owner in self._owners:
            owner.set_epoch(self.current)
        try:
            yield
        finally:
            for index, epoch in before.items():
                if "epoch" in getattr(owner := self._owners[index], "__dict__", ()):
                    owner.epoch = epoch
                else:
                    owner.set_epoch(epoch)

    def _own_epochs(self) -> dict[int, int]:
        epochs = (getattr(owner, "epoch", None) for owner in self._owners)
        return {index: epoch for index, epoch in enumerate(epochs) if isinstance(epoch, int)}


@dataclass
class _After:
    batches: Iterable[list[int]]
    skip: int

    def __iter__(self) -> Iterator[list[int]]:
        yield from itertools.islice(self.batches, self.skip, None)


@dataclass
class _Note:
    """Not a container, so that a loader passes it on as it is."""

    collated: int | None
    worker: dict[int, States]


@dataclass
class _Collate:
    collate: Callable[[Any], Any]
    counts: bool
    reports_generators: bool

    def __call__(self, items: Any) -> tuple[Any, _Note]:
        count = len(items) if self.counts and isinstance(items, list) else None
        batch, worker = self.collate(items), loading.get_worker_info()
        if worker is None or not self.reports_generators:
            return batch, _Note(count, {})
        states = _of_this_worker().states()
        # As bytes, since a tensor would travel through a file of shared memory.
        packed = {k: _Packed(v) if isinstance(v, list) else v for k, v in states.items()}
        return batch, _Note(count, {worker.id: packed})


class _Packed:
    def __init__(self, tensors: list[Tensor]) -> None:
        self.arrays = [tensor.numpy() for tensor in tensors]

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_tensors, (self.arrays,)


def _as_tensors(arrays: list[Any]) -> list[Tensor]:
    return [torch.from_numpy(array) for array in arrays]


def _unpack(latest: dict[int, States], pair: Any) -> Batch:
    batch, note = Collated(pair[:1]), pair[1]
    batch.collated = note.collated
    latest |= note.worker
    return batch


@functools.cache
def _of_this_worker() -> Generators:
    return Generators(getattr(loading.get_worker_info(), "dataset", None))


def _revive(own: Callable[[int], None] | None, states: dict[int, States], worker: int) -> None:
    if own is not None:
        own(worker)
    _of_this_worker().restore(states.get(worker, {}))


def _is_torchs(data: Any) -> bool:
    """Whether it is a loader that hands on what its `collate_fn` returns."""
    return isinstance(data, DataLoader) and type(data).__iter__ is DataLoader.__iter__
