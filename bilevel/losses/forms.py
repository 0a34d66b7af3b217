"""Batches that differ only in their tensors' values, on which a static loss does the same."""

from typing import Any

from torch import Tensor

from bilevel.trees.replica import refill

_PLAIN, _CONTAINERS = (int, float, str, type(None)), (list, tuple, dict)


def describe(batch: Any, tensors: list[Tensor]) -> Any:
    """All but the values of its tensors, which join `tensors`. `None` if it holds other objects."""
    if isinstance(batch, _CONTAINERS):
        keys = tuple(batch) if isinstance(batch, dict) else None
        parts = [describe(part, tensors) for part in _parts(batch)]
        is_plain = type(batch) in _CONTAINERS or not getattr(batch, "__dict__", None)
        return (type(batch), keys, *parts) if is_plain and None not in parts else None
    if isinstance(batch, Tensor):
        tensors.append(batch)
        return type(batch), batch.shape, batch.dtype, batch.layout, batch.is_cpu
    return (type(batch), batch) if isinstance(batch, _PLAIN) else None


def separated(batch: Any) -> Any:
    """A batch that `describe` accepts, with a new tensor on the same memory in each place."""
    if isinstance(batch, Tensor):
        return batch.detach().requires_grad_(batch.requires_grad)
    if isinstance(batch, _CONTAINERS):
        return refill(batch, list(map(separated, _parts(batch))))
    return batch


def _parts(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container
