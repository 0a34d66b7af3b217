"""Measure the peak memory of tensors."""

import contextlib
import gc
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch


def peak_bytes(call: Callable[[], object]) -> int:
    """Return the most bytes of CPU tensors that `call` had allocated and not freed at one time.

    It replays the allocator's own events, so it is exact and repeatable, and blind to whatever was
    allocated before the call. Memory that is not torch's is left out: NumPy arrays, Python objects
    and autograd's nodes.
    """
    gc.collect(1)  # so that cycles made by the call are collected at the same points each time
    profile = torch.autograd.profiler.profile(profile_memory=True)
    with _stderr_hidden(), profile, _operators_unrecorded():
        call()

    live: dict[int, int] = {}
    total = peak = 0
    assert profile.kineto_results is not None
    events = _allocations(profile.kineto_results.experimental_event_tree())
    for event in sorted(events, key=lambda event: event.start_time_ns):
        address, size = event.extra_fields.ptr, event.extra_fields.alloc_size
        if size > 0:
            live[address] = size
            total += size
            peak = max(peak, total)
        else:  # freeing a block from before the call does not lower the total
            total -= live.pop(address, 0)
    return peak


def _allocations(events: Iterable[Any]) -> Iterator[Any]:
    for event in events:
        if event.name == "[memory]":
            yield event
        else:
            yield from _allocations(event.children)


@contextlib.contextmanager
def _operators_unrecorded() -> Iterator[None]:
    """Stop the profiler from recording operators, which would double its cost."""
    torch._C._autograd._enable_record_function(False)
    try:
        yield
    finally:
        torch._C._autograd._enable_record_function(True)


@contextlib.contextmanager
def _stderr_hidden() -> Iterator[None]:
    """Hide what the profiler prints from C++ when it starts, stops or sees an older block freed."""
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
