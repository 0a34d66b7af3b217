"""Compute one loss over data that is spread across the ranks of a process group.

`share` and `total` are each other's derivative. With the inputs shared and the loss
totalled, autograd itself reduces every gradient and Hessian-vector product, under any solver.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from bilevel.data.sizes import BatchShapes, BatchSizer
from solvers.errors import ProblemError
from solvers.vectors import Tensors


def is_sharded(requested: bool | None) -> bool:
    """Resolve `Problem.sharded`, for which `None` means whenever there are several ranks."""
    in_group = dist.is_available() and dist.is_initialized()
    if requested and not in_group:
        raise ProblemError(
            "sharded=True needs a process group. Start with torchrun and call "
            "torch.distributed.init_process_group() first."
        )
    return requested is not False and in_group and dist.get_world_size() > 1


def rank_and_count() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if is_sharded(None) else (0, 1)


def take_from_first_rank(tensors: Tensors) -> None:
    """Overwrite the tensors, in place, with the values on rank 0."""
    for tensor in tensors:
        dist.broadcast(tensor.detach(), src=0)


def share(tensors: Tensors) -> list[Tensor]:
    """Return views of tensors that all ranks hold, whose gradients are summed over the ranks."""
    return [_Share.apply(tensor) for tensor in tensors]


def total(tensor: Tensor) -> Tensor:
    return _Total.apply(tensor)


def from_every_rank(own: list[Any]) -> tuple[list[Any], slice]:
    """Concatenate the lists of all ranks. Also return the slice that holds this rank's list."""
    lists: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(lists, own)
    start = sum(map(len, lists[: dist.get_rank()]))
    return [item for of_rank in lists for item in of_rank], slice(start, start + len(own))


def batch_sizes(
    sizer: BatchSizer, shapes: list[BatchShapes], sharded: bool
) -> tuple[list[int], int]:
    """Count the examples in each of this rank's batches, and in all batches of all ranks."""
    shapes, own = from_every_rank(shapes) if sharded else (shapes, slice(None))
    sizes = sizer.sizes(shapes)
    return sizes[own], sum(sizes)


def largest(own: int, device: torch.device) -> int:
    value = torch.tensor(own, device=device)
    dist.all_reduce(value, dist.ReduceOp.MAX)
    return int(value)


def counts(own: list[int], device: torch.device) -> list[int]:
    """Sum the size of each batch in a list over the ranks."""
    if largest(len(own), device) != -largest(-len(own), device):
        raise ProblemError("To pick batches by index, every rank needs a list of the same length.")
    return total(torch.tensor(own, device=device)).tolist()


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        return _Total.apply(cotangent)


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        summed = tensor.to_dense().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(summed)
        return summed

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Tensor:
        return _Share.apply(cotangent)
