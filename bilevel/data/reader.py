"""Read passes over the user's loader without changing it, and recognise a batch read before."""

import contextlib
import functools
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as loading
from torch.utils.data import DataLoader, IterableDataset

from bilevel.data.randomness import Generators, States, storable
from bilevel.trees.containers import contents
from solvers.torch_private import copy_loader

Batch = tuple[Any, ...]
"""The arguments that a loss takes after params and hyper: one batch, or none."""

_SAMPLERS_THAT_SHUFFLE_ONCE = (
    loading.SequentialSampler,
    loading.RandomSampler,
    loading.SubsetRandomSampler,
    loading.WeightedRandomSampler,
    loading.DistributedSampler,
)


class LoaderBatch(tuple[Any, ...]):
    """A `Batch` from a loader, which knows how many dataset items were collated into it."""

    collated: int | None = None


def read(data: Any) -> Iterator[Batch]:
    """Start one pass that is independent of any other pass over the same data."""
    return Reader(data, keeps_workers=False).start()


def fingerprint(batch: Any) -> int:
    """Return a checksum of a batch's values, which is the same in every process."""
    checksum = 0
    for _, value in contents(batch):
        checksum = zlib.crc32(_as_bytes(value), checksum)
    return checksum


def is_plainly_indexed(data: Any) -> bool:
    """Return whether `data` is a loader of exact length that shuffles only as a pass starts."""
    if not _is_standard(data) or type(data.batch_sampler) not in (loading.BatchSampler, type(None)):
        return False
    sampler = getattr(data.batch_sampler, "sampler", data.sampler)
    draws_in_pass = getattr(sampler, "replacement", False) and sampler.generator is not None
    return type(sampler) in _SAMPLERS_THAT_SHUFFLE_ONCE and not draws_in_pass


class Reader:
    """Starts passes over a copy of a loader, and can restore its persistent workers' generators."""

    def __init__(self, data: Any, keeps_workers: bool = True) -> None:
        self._data = data
        self._persistent = keeps_workers and getattr(data, "persistent_workers", False)
        self._loader: Any = None
        self._seeds: Tensor | None = None
        """The state of the generator from which the workers were seeded."""
        self._at_start: dict[int, States] = {}
        """Each worker's random state when the current pass started."""
        self._latest: dict[int, States] = {}
        """Each worker's random state after its latest batch in the current pass."""

    @property
    def can_skip(self) -> bool:
        """Whether batches can be skipped unread. With workers, that would skip random draws."""
        data = self._data
        return is_plainly_indexed(data) and data.batch_sampler is not None and not data.num_workers

    def start(self, skip: int = 0) -> Iterator[Batch]:
        if self._latest:
            self._at_start = self._at_start | {k: storable(v) for k, v in self._latest.items()}
        if self._loader is None or not self._persistent:
            self._loader = self._copy()
        if skip:
            vars(self._loader)["batch_sampler"] = _SkipFirst(self._data.batch_sampler, skip)
        batches = iter(self._loader)
        if not _is_standard(self._data):
            return ((batch,) for batch in batches)
        # The iterator must not refer to self, so that workers end when their reader is dropped.
        self._latest = {}
        return map(functools.partial(_unpack, self._latest), batches)

    def state_dict(self) -> dict[str, Any]:
        """Return the persistent workers' random state at the start of the current pass."""
        return {"seeds": self._seeds, "generators": self._at_start}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seeds, self._at_start = state["seeds"], state["generators"]
        self._loader, self._latest = None, {}

    def _copy(self) -> Any:
        data = self._data
        if not (_is_standard(data) or (isinstance(data, DataLoader) and data.persistent_workers)):
            return data
        loader = copy_loader(data, self._persistent)
        if _is_standard(data):
            counts = data.batch_sampler is not None
            loader.collate_fn = _Collate(data.collate_fn, counts, self._persistent)
        if self._persistent and self._at_start and self._seeds is not None:
            # Only the first pass draws the workers' seed, so a later one must not draw it again.
            loader.generator = torch.Generator().set_state(self._seeds.cpu())
            loader.worker_init_fn = functools.partial(_resume, data.worker_init_fn, self._at_start)
        elif self._persistent:
            self._seeds = (data.generator or torch.default_generator).get_state()
        return loader


class Epochs:
    """Calls `set_epoch` as a training loop would, counting on from what the user last set."""

    def __init__(self, data: Any) -> None:
        batches, dataset = getattr(data, "batch_sampler", None), getattr(data, "dataset", data)
        stream = dataset if isinstance(dataset, IterableDataset) else None
        samplers = getattr(data, "sampler", None), batches, getattr(batches, "sampler", None)
        owners = {id(owner): owner for owner in (*samplers, stream) if hasattr(owner, "set_epoch")}
        self._owners: list[Any] = list(owners.values())
        self.base: int | None = None
        """The epoch that the user had set when the current pass started."""
        self.current = 0

    def advance(self) -> None:
        """Move on to the next epoch, or to the epoch that the user has newly set."""
        base = next(iter(self._user_epochs().values()), 0)
        self.base, self.current = base, self.current + 1 if base == self.base else base

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Set the epoch for the block only, as the user and other streams share the sampler."""
        before = self._user_epochs()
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

    def _user_epochs(self) -> dict[int, int]:
        epochs = (getattr(owner, "epoch", None) for owner in self._owners)
        return {index: epoch for index, epoch in enumerate(epochs) if isinstance(epoch, int)}


@dataclass
class _SkipFirst:
    batches: Iterable[list[int]]
    skip: int

    def __iter__(self) -> Iterator[list[int]]:
        yield from itertools.islice(self.batches, self.skip, None)


@dataclass
class _BatchInfo:
    """What `_Collate` adds to a batch. A loader leaves it alone, as it is not a container."""

    collated: int | None
    worker: dict[int, States]


@dataclass
class _Collate:
    """Wraps the user's `collate_fn`, to report the item count and the worker's random state."""

    collate: Callable[[Any], Any]
    counts: bool
    reports_generators: bool

    def __call__(self, items: Any) -> tuple[Any, _BatchInfo]:
        count = len(items) if self.counts and isinstance(items, list) else None
        batch, worker = self.collate(items), loading.get_worker_info()
        if worker is None or not self.reports_generators:
            return batch, _BatchInfo(count, {})
        states = _worker_generators().states()
        packed = {k: _Packed(v) if isinstance(v, list) else v for k, v in states.items()}
        return batch, _BatchInfo(count, {worker.id: packed})


class _Packed:
    """Tensors pickled as arrays, since a worker would send each tensor through a shared file."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.arrays = [tensor.numpy() for tensor in tensors]

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_tensors, (self.arrays,)


def _as_tensors(arrays: list[Any]) -> list[Tensor]:
    return [torch.from_numpy(array) for array in arrays]


def _unpack(latest: dict[int, States], pair: Any) -> Batch:
    batch, info = LoaderBatch(pair[:1]), pair[1]
    batch.collated = info.collated
    latest |= info.worker
    return batch


@functools.cache
def _worker_generators() -> Generators:
    return Generators(getattr(loading.get_worker_info(), "dataset", None))


def _resume(init: Callable[[int], None] | None, states: dict[int, States], worker: int) -> None:
    if init is not None:
        init(worker)
    _worker_generators().restore(states.get(worker, {}))


def _is_standard(data: Any) -> bool:
    """Return whether `data` is a `DataLoader` that yields just what its `collate_fn` returns."""
    return isinstance(data, DataLoader) and type(data).__iter__ is DataLoader.__iter__


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, Tensor):
        value = _dense_values(value.detach())
        if value.is_meta:
            return b""
        value = value.cpu().resolve_conj()
        # NumPy lacks bfloat16 and the floats of 8 bits.
        narrow = value.is_floating_point() and value.element_size() < 4
        value = (value.float() if narrow else value).numpy()
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes() if value.dtype != object else repr(value.shape).encode()
    return repr(value).encode() if isinstance(value, int | float | str | bytes) else b""


def _dense_values(tensor: Tensor) -> Tensor:
    if tensor.is_nested:
        return torch.cat([part.flatten() for part in tensor.unbind()])
    if tensor.is_quantized or tensor.is_mkldnn:
        return tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    if tensor.layout == torch.strided:
        return tensor
    entries = tensor.to_sparse_coo().coalesce()
    return torch.cat([entries.indices().flatten().cpu(), entries.values().flatten().cpu()])
