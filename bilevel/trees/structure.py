"""Convert between the user's params or hyper and a flat list of tensors."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from bilevel.trees.containers import items, tensors_in, walk, with_tensors
from bilevel.trees.replica import Replicator, refill, substitute
from solvers.errors import ProblemError
from solvers.vectors import Tensors


class Structure:
    """The layout of `params` or `hyper`: which tensors are optimised, and where each one sits.

    Checkpoints store params as one vector in the order of `tensors`, so that must not change.
    """

    def __init__(self, tree: Any, role: str) -> None:
        self.role = role
        self.names: list[str] = []
        self.tensors: list[Tensor] = []
        """The caller's own tensors that are optimised, in the order of `names`."""
        self.buffers: list[Tensor] = []
        self._slots: list[Tensor] = []
        """The object in `_template` that holds the place of each of `tensors`."""
        self._constants: list[Tensor] = []
        """Frozen parameters, and integer tensors in params."""
        self.modules: list[nn.Module] = []
        self._seen: set[int] = set()
        self._template = self._enter(tree, "")
        if not any(tensor.numel() for tensor in self.tensors):
            raise ProblemError(
                f"{role} is empty: it holds no floating-point tensor to optimise. If it is a "
                "module, at least one parameter must have requires_grad=True."
            )
        if len(devices := {tensor.device for tensor in self.tensors}) > 1:
            raise ProblemError(
                f"{role} is spread over {len(devices)} devices. Move it to one device."
            )
        members = (*self._slots, *self.buffers, *self._constants)
        self._replicator = Replicator(self.modules, members)
        self._ids = list(map(id, (*self._slots, *self.buffers)))

    def build(self, tensors: Tensors, buffers: Tensors) -> Any:
        """Return the user's structure around these tensors, uncopied, to pass to a loss."""
        new = dict(zip(self._ids, (*tensors, *buffers), strict=True))
        return self._replicator.replicate(self._template, new)

    def current_buffers(self, built: Any, given: Tensors) -> list[Tensor]:
        """Read the buffers from a result of `build`, whose modules may have replaced `given`."""
        current = dict(zip(map(id, self.buffers), given, strict=True))
        for (_, original), (_, copy) in zip(leaves(self._template), leaves(built), strict=True):
            if isinstance(original, nn.Module):
                now = dict(copy.named_buffers())
                current |= {id(old): now.get(name, old) for name, old in original.named_buffers()}
        return [buffer.detach() for buffer in current.values()]

    def export(
        self,
        tensors: Tensors | None = None,
        buffers: Tensors | None = None,
        device: torch.device | str | None = None,
    ) -> Any:
        """Return a copy for the user, which shares no tensor and has real `nn.Parameter`s."""
        olds = (*self._slots, *self.buffers, *self._constants)
        values = (*(tensors or self.tensors), *(buffers or self.buffers), *self._constants)
        copies = {}
        for old, value in zip(olds, values, strict=True):
            copy = value.detach().to(device).clone()
            is_parameter = isinstance(old, nn.Parameter)
            copies[id(old)] = nn.Parameter(copy, old.requires_grad) if is_parameter else copy
        return self._replicator.replicate(self._template, copies, independent=True)

    def by_name(self, tensors: Tensors) -> Any:
        """Return the user's structure with each module as a dict by parameter name."""
        values: dict[int, Any] = dict(zip(map(id, self._slots), tensors, strict=True))
        for _, leaf in leaves(self._template) if self.modules or self._constants else ():
            if isinstance(leaf, nn.Module):
                named = leaf.named_parameters()
                values[id(leaf)] = {name: values[id(p)] for name, p in named if id(p) in values}
            elif id(leaf) not in values:
                values[id(leaf)] = torch.zeros_like(leaf)
        return substitute(self._template, values)

    def gather(self, tree: Any, source: str) -> list[Any]:
        """Pick from `tree` one entry for each of `tensors`, by name or else by position.

        `source` names the user's function that returned `tree`, for the error message.
        """
        named: dict[str, Any] = {}
        for path, leaf in leaves(tree):
            if isinstance(leaf, nn.Module):
                named |= dict(leaf.named_parameters(path, remove_duplicate=False))
            else:
                named[path] = leaf
        if all(name in named for name in self.names):
            return [named[name] for name in self.names]
        if len(named) == len(self.names) and not isinstance(tree, Mapping | nn.Module):
            return list(named.values())
        missing = next(name for name in self.names if name not in named) or "the tensor itself"
        raise ProblemError(
            f"{source} must return something shaped like {self.role} (for a module: the module, "
            f"a dict by parameter name or a list in order), but there is nothing for {missing!r}."
        )

    def gather_tensors(self, tree: Any, source: str, like: Tensors) -> list[Any]:
        """Like `gather`, but each entry must be `None` or a tensor shaped as in `like`."""
        found = self.gather(tree, source)
        for name, value, tensor in zip(self.names, found, like, strict=True):
            shape = getattr(value, "shape", type(value).__name__)
            if value is not None and not (isinstance(value, Tensor) and shape == tensor.shape):
                raise ProblemError(
                    f"{source} returned {shape} for {self.label(name)}, which needs a tensor of "
                    f"shape {tuple(tensor.shape)}."
                )
        return found

    @property
    def labels(self) -> list[str]:
        return [self.label(name) for name in self.names]

    @property
    def buffer_labels(self) -> list[str]:
        modules = self.named_modules()
        named = [pair for path, module in modules for pair in module.named_buffers(path, False)]
        names = {id(buffer): name for name, buffer in reversed(named)}
        return [self.label(names[id(buffer)]) for buffer in self.buffers]

    def named_modules(self) -> Iterator[tuple[str, nn.Module]]:
        return named_modules(self._template)

    def label(self, name: str) -> str:
        """Return a tensor's full name for messages, such as "params.0.weight"."""
        return f"{self.role}.{name}" if name else self.role

    def _enter(self, value: Any, path: str) -> Any:
        """Register the tensors and modules in `value`, and return its part of the template."""
        if isinstance(value, nn.Module):
            self._enter_module(value, path)
            return value
        if isinstance(value, Tensor):
            # Only parameters are tied by identity: `[zeros, zeros]` means two variables.
            slot = value if isinstance(value, nn.Parameter) else value.detach()
            self._enter_tensor(value, slot, path)
            return slot
        if isinstance(value, dict | list | tuple):
            held = items(value)[0].items()
            return refill(value, [self._enter(item, _join(path, key)) for key, item in held])
        raise ProblemError(
            f"{self.label(path)} is of type {type(value).__name__}. Use tensors, modules, and "
            "dicts, lists or tuples of them: torch.tensor(0.1) in place of 0.1, and a list in "
            "place of a generator."
        )

    def _enter_module(self, root: nn.Module, path: str) -> None:
        for prefix, module in root.named_modules(prefix=path):
            if isinstance(module, torch.jit.ScriptModule):
                raise ProblemError(
                    f"{self.label(prefix)} is a TorchScript module, whose parameters cannot be "
                    "replaced. Pass the original nn.Module."
                )
            if isinstance(module, nn.parallel.DistributedDataParallel):
                raise ProblemError(
                    f"{self.label(prefix)} is a DistributedDataParallel. Pass its .module: "
                    "gradients and Hessian-vector products are reduced across ranks without it."
                )
            if self._is_new(module):
                self.modules.append(module)
            # Through the base class, since a wrapper may override these to list other tensors.
            for name, parameter in nn.Module.named_parameters(module, prefix, recurse=False):
                self._enter_tensor(parameter, parameter, name)
            buffers = nn.Module.named_buffers(module, recurse=False)
            self.buffers += [buffer for _, buffer in buffers if self._is_new(buffer)]

    def _enter_tensor(self, tensor: Tensor, slot: Tensor, path: str) -> None:
        if nn.parameter.is_lazy(tensor):
            raise ProblemError(f"{self.label(path)} is lazy. Run the module once to give it shape.")
        frozen = isinstance(tensor, nn.Parameter) and not tensor.requires_grad
        integral = not (tensor.is_floating_point() or tensor.is_complex())
        if not self._is_new(slot):
            return
        if frozen or (integral and self.role == "params"):
            self._constants.append(slot)
        elif tensor.layout != torch.strided or tensor.is_nested:
            raise ProblemError(
                f"{self.label(path)} is not a dense tensor. Make its values the variable, and "
                "build it from them in the loss, as with torch.sparse_coo_tensor(indices, values)."
            )
        elif tensor.is_floating_point():
            self.names.append(path)
            self.tensors.append(tensor)
            self._slots.append(slot)
        else:
            raise ProblemError(
                f"{self.label(path)} has dtype {tensor.dtype}, but gradients need real "
                "floating-point numbers, not integers or complex ones. Convert it with .float() "
                "or torch.view_as_real."
            )

    def _is_new(self, member: object) -> bool:
        new = id(member) not in self._seen
        self._seen.add(id(member))
        return new


def leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the leaves of nested mappings, lists and tuples, each with its dotted path."""
    for keys, node, held in walk(tree, items):
        if not held and not isinstance(node, (list, tuple, Mapping)):
            yield functools.reduce(_join, keys, path), node


def named_modules(tree: Any) -> Iterator[tuple[str, nn.Module]]:
    for path, leaf in leaves(tree):
        if isinstance(leaf, nn.Module):
            yield from leaf.named_modules(prefix=path)


def are_equal(left: Tensor, right: Tensor) -> bool:
    """Compare tensors as `torch.equal` does, also if they are sparse, nested or MKL-DNN."""
    if left.is_nested or right.is_nested:
        return all(map(torch.equal, left.unbind(), right.unbind()))
    if left.layout == right.layout == torch.strided:
        return torch.equal(left, right)
    if left.layout != right.layout or left.shape != right.shape:
        return False
    if left.is_mkldnn:
        return torch.equal(left.to_dense(), right.to_dense())
    left, right = (tensor.to_sparse_coo().coalesce() for tensor in (left, right))
    same_places = torch.equal(left.indices(), right.indices())
    return same_places and torch.equal(left.values(), right.values())


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """Copy `tree` with `function` applied once to each distinct tensor. All types are kept."""
    return with_tensors(tree, {id(tensor): function(tensor) for tensor in tensors_in(tree)})


def _join(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)
