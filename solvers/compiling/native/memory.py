"""One block for all of a program's temporaries, handed on from call to call.

A large tensor comes fresh from the kernel each time, and pays for its page faults again.
"""

import ctypes
import mmap
from collections import defaultdict
from collections.abc import Container
from typing import Any

import torch

from solvers.compiling.native.steps import Buffer, Step, accesses

LARGE = 2**25
"""In bytes. From here on, glibc reuses no memory."""
_SPARE_BLOCKS = 2


def place(
    stages: list[list[Step]], outside: Container[Buffer], numbers: list[Buffer]
) -> tuple[dict[Buffer, int], int]:
    """Each temporary's offset in bytes, and the size of the block. `numbers` lead it, in order."""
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
    """An odd number of cache lines, so that neighbours do not compete for the same ones."""
    return (-(-buffer.size * buffer.dtype.itemsize // 64) | 1) * 64


def on_huge_pages(tensor: torch.Tensor) -> torch.Tensor:
    """A new tensor of `LARGE` size is a mapping of its own, so the advice ends with it."""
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
