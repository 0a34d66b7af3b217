"""Private names of torch that have no public equivalent. Check them against each new torch."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader


def loader_attributes(loader: DataLoader[Any]) -> dict[str, Any]:
    """Return a loader's attributes, without the iterator that owns its persistent workers."""
    return {name: value for name, value in vars(loader).items() if name != "_iterator"}


def copy_loader(loader: DataLoader[Any], persistent_workers: bool) -> DataLoader[Any]:
    """Return a shallow copy of a loader that starts workers of its own."""
    new = copy.copy(loader)
    vars(new).update(_iterator=None, persistent_workers=persistent_workers)
    return new


def gradient_hooks(tensor: Tensor) -> list[Callable[[Tensor], Tensor | None]]:
    """Return the hooks that `register_hook` put on a tensor."""
    return list((getattr(tensor, "_backward_hooks", None) or {}).values())


def declares_parameters(module: nn.Module) -> bool:
    """Return whether a module itself registered a parameter, even one that is `None`."""
    return bool(module._parameters)


def map_pytree_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply `function` to the tensors in containers and in classes registered as pytrees."""
    return tree_map_only(Tensor, function, tree)
