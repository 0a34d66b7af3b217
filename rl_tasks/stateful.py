"""Saves and loads an object's state from a table of its attributes."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import torch


class Stateful:
    STORED: ClassVar[dict[str, str]]
    """Maps each key of the state to an attribute. Checkpoints hold the keys, so they must stay."""

    def state_dict(self) -> dict[str, Any]:
        return {key: plain(getattr(self, name)) for key, name in self.STORED.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for key, name in self.STORED.items():
            setattr(self, name, _loaded(getattr(self, name), state[key]))


def plain(value: Any) -> Any:
    """Convert a value for loading with `weights_only`. The result may share the value's tensors."""
    if isinstance(value, torch.nn.Module | torch.optim.Optimizer):
        return deepcopy(dict(value.state_dict()))
    if hasattr(value, "state_dict"):
        return value.state_dict()
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return torch.from_numpy(np.array(value)) if isinstance(value, np.ndarray) else value


def as_arrays(state: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v.numpy().copy() if torch.is_tensor(v) else v for k, v in state.items()}


def _loaded(current: Any, saved: Any) -> Any:
    """Restore `saved` to the type of `current`, which is None for a part that the run lacks."""
    if isinstance(current, list):
        return [_loaded(*pair) for pair in zip(current, saved, strict=True)]
    if isinstance(current, np.ndarray):
        return saved.numpy().copy()
    if hasattr(current, "load_state_dict"):
        # An optimiser would go on to update the saved tensors in place.
        is_optimizer = isinstance(current, torch.optim.Optimizer)
        current.load_state_dict(deepcopy(saved) if is_optimizer else saved)
        return current
    return None if current is None else deepcopy(saved)
