"""The processes of one run under `torchrun`. Every function also works in a single process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist

from bilevel.data import sharding
from solvers.errors import ConfigError


def count() -> int:
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def rank() -> int:
    return dist.get_rank() if _joined() else 0


def require_alone() -> None:
    if count() > 1:
        raise ConfigError(
            "torchrun spreads one run over several processes. Start seeds and trials without it, "
            'and set run.engine = "ray" to use several machines.'
        )


@contextmanager
def process_group(device: str | None) -> Iterator[None]:
    """Join the other ranks, unless there are none or the problem's module has joined already."""
    if count() == 1 or _joined():
        yield
        return
    backend = "gloo"
    if kind := _take_own_accelerator(device):
        # Gloo carries the checkpoints, and any tensors that the problem keeps on the CPU.
        backend = f"cpu:gloo,{kind}:{dist.get_default_backend_for_device(kind)}"
    dist.init_process_group(backend)
    try:
        yield
    finally:
        dist.destroy_process_group()


def _take_own_accelerator(device: str | None) -> str | None:
    """Make this rank's accelerator current, so that a plain "cuda" means it. Return its type."""
    named = torch.device(device) if device else None
    if not torch.accelerator.is_available():
        return None
    present = torch.accelerator.current_accelerator()
    if present is None or present.type == "mps" or (named and named.type != present.type):
        return None
    index, visible = int(os.environ.get("LOCAL_RANK", 0)), torch.accelerator.device_count()
    if named and named.index is not None:
        index = named.index
    elif visible == 1 and named:  # a launcher may show each rank only its own device
        index = 0
    if index < visible:
        torch.accelerator.set_device_index(index)
        return present.type
    if named:
        raise ConfigError(
            f"device: this rank needs {present.type}:{index}, but the machine has {visible} such "
            "devices. Lower torchrun's --nproc-per-node."
        )
    return None


def from_every_rank(value: Any) -> list[Any]:
    return sharding.from_every_rank([value])[0] if _joined() else [value]


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
