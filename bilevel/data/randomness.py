"""Save and replay the global random generators that a user's code draws from."""

import contextlib
import random
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from solvers.errors import ConfigError

TorchState = list[Tensor]
"""The state of torch's CPU generator, followed by the states of the GPUs in use."""


def torch_state() -> TorchState:
    on_gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return [torch.get_rng_state(), *on_gpus]


def set_torch_state(state: TorchState) -> None:
    torch.set_rng_state(state[0].cpu())
    if len(state) > 1 and torch.cuda.is_available():
        torch.cuda.set_rng_state_all([on_gpu.cpu() for on_gpu in state[1:]])


def has_drawn_since(state: TorchState) -> bool:
    return not all(map(torch.equal, state, torch_state()))


@contextlib.contextmanager
def replaying(state: TorchState) -> Iterator[None]:
    """Run the block with torch's generators set to `state`, then restore them."""
    outside = torch_state()
    set_torch_state(state)
    try:
        yield
    finally:
        set_torch_state(outside)


class RandomStream:
    """A private copy of the global random state of torch, NumPy and Python.

    It starts from `seed`, or from the current global state if `seed` is `None`.
    """

    def __init__(self, seed: int | None) -> None:
        self._state = _capture()
        if seed is not None:
            if not (isinstance(seed, int | np.integer) and 0 <= (seed := int(seed)) < 2**64):
                raise ConfigError(f"seed must be a whole number from 0 up, not {seed!r}.")
            with self.active():
                _seed_all(seed)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Use this state as the global one in the block. It advances only if the block succeeds."""
        outside = _capture()
        try:
            _restore(self._state)
            yield
            self._state = _capture()
        finally:
            _restore(outside)

    def state_dict(self) -> dict[str, Any]:
        on_torch, (name, keys, *rest), on_python = self._state
        return {"torch": on_torch, "numpy": [name, keys.tolist(), *rest], "python": on_python}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        name, keys, *rest = state["numpy"]
        on_numpy = (name, np.array(keys, dtype=np.uint32), *rest)
        self._state = (state["torch"], on_numpy, state["python"])


@contextlib.contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """Run the block with the global generators seeded from `keys`, then restore them."""
    outside = _capture()
    try:
        _seed_all(zlib.crc32(repr(keys).encode()))
        yield
    finally:
        _restore(outside)


def _seed_all(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


def _capture() -> tuple[Any, Any, Any]:
    return torch_state(), np.random.get_state(), random.getstate()


def _restore(state: tuple[Any, Any, Any]) -> None:
    set_torch_state(state[0])
    name, keys, *rest = state[1]
    np.random.set_state((name, keys.tolist(), *rest))  # a list is read several times as fast
    random.setstate(state[2])
