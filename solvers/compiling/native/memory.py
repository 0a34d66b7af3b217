"""One block of memory for all of a program's temporaries, reused from call to call.

Otherwise each large tensor would come fresh from the operating system, and fault its pages again.
"""

import ctypes
import mmap
from collections import defaultdict
from collections.abc import Container
from typing import Any

import torch

from solvers.compiling.native.steps import Buffer, Step, accesses

LARGE = 2**25
"""The size in bytes from which glibc reuses no memory."""
_SPARE_BLOCKS = 2


def place(
    stages: list[list[Step]], outside: Container[Buffer], numbers: list[Buffer]
) -> tuple[dict[Buffer, int], int]:
    """Return each temporary's offset in bytes, and the block's size. `numbers` come first."""
    steps = [
        (stage, [access.buffer for access in accesses(step) if access.buffer not in outside])
        for stage, own in enumerate(stages)
        for step in own
    ]
    last_use = {buffer: at for at, (_, buffers) in enumerate(steps) for buffer in buffers}
    lasting = {buffer for stage, buffers in steps for buffer in buffers if buffer.stage != stage}
    lasting.update(numbers)
    offsets = {buffer: 8 * at for at, buffer in enumerate(numbers)}
    free: defaultdict[int, list[int]] = defaultdict(list)
    end = (len(numbers) // 8 + 1) * 64
    for at, (_, buffers) in enumerate(steps):
        for buffer in buffers:
            if buffer not in offsets:
                if not free[size := _bytes(buffer)]:
                    free[size], end = [end], end + size
                offsets[buffer] = free[size].pop()
        for buffer in dict.fromkeys(buffers):
            if last_use[buffer] == at and buffer not in lasting:
                free[_bytes(buffer)].append(offsets[buffer])
    return offsets, end


def _bytes(buffer: Buffer) -> int:
    """Round up to an odd number of cache lines, so that neighbours map to different cache sets."""
    return (-(-buffer.size * buffer.dtype.itemsize // 64) | 1) * 64


def on_huge_pages(tensor: torch.Tensor) -> torch.Tensor:
    """Ask for huge pages for a large new tensor. The advice ends with the tensor's own mapping."""
    if tensor.nbytes >= LARGE and hasattr(mmap, "MADV_HUGEPAGE"):
        start, before = tensor.data_ptr(), tensor.data_ptr() % mmap.PAGESIZE
        span = ctypes.c_void_p(start - before), ctypes.c_size_t(tensor.nbytes + before)
        ctypes.CDLL(None).madvise(*span, mmap.MADV_HUGEPAGE)
    return tensor


class Block:
    def __init__(self, size: int) -> None:
        self.size = size
        self.bytes = on_huge_pages(torch.empty(size, dtype=torch.uint8, device="cpu"))
        self.address = self.bytes.data_ptr()
        self.views: dict[Any, torch.Tensor] = {}
        self.numbers = (ctypes.c_double * (size // 8)).from_address(self.address)


_spare: list[Block] = []


def borrow(size: int) -> Block:
    try:
        while (block := _spare.pop()).size < size:
            pass
    except IndexError:
        return Block(size)
    return block


def give_back(block: Block) -> None:
    if len(_spare) < _SPARE_BLOCKS:
        _spare.append(block)
