"""Make cheap copies of modules, with other tensors as their parameters and buffers.

`torch.func.functional_call` swaps tensors into the caller's module for one forward call. A loss
needs more: a module of its own, which it can call twice, read and iterate, which may be the same
module as hyper, and which still holds its tensors when a backward pass recomputes it.
"""

import functools
import operator
import types
from collections.abc import Iterable
from typing import Any

from torch import nn
from torch.utils.checkpoint import checkpoint

Replacements = dict[int, Any]
"""What takes the place of each object, by the object's id."""


class Replicator:
    """Copies a set of modules, and points every reference among them at the copies."""

    def __init__(self, modules: Iterable[nn.Module], tensors: Iterable[Any]) -> None:
        self._modules = list(modules)
        members = {id(member): None for member in (*self._modules, *tensors)}
        self._references = [_attributes_referring_to(members, m) for m in self._modules]

    def replicate(self, tree: Any, tensors: Replacements, *, independent: bool = False) -> Any:
        """Copy `tree` with new tensors. An independent copy has its own hook tables and lists."""
        if not self._modules:
            return substitute(tree, tensors)
        replacements = tensors | {id(m): object.__new__(type(m)) for m in self._modules}
        for module, references in zip(self._modules, self._references, strict=True):
            state = vars(replacements[id(module)])
            state.update(vars(module))
            if independent:
                state.update({k: v.copy() for k, v in state.items() if isinstance(v, _MUTABLE)})
            for key in references:
                state[key] = substitute(state[key], replacements)
            if state["_is_full_backward_hook"] is False and not independent:
                # An old-style backward hook refers to its module weakly, and the graph outlives
                # this copy. So each hook keeps the copy alive.
                own, hooks = replacements[id(module)], state["_backward_hooks"]
                held = [
                    functools.partial(_call_keeping_alive, own, hook) for hook in hooks.values()
                ]
                state["_backward_hooks"] = refill(hooks, held)
            # Compiled code has no second derivative, and belongs to the original.
            state.pop("_compiled_call_impl", None)
            if "_orig_mod" in state["_modules"]:
                state["forward"] = state["_modules"]["_orig_mod"].__call__
        return substitute(tree, replacements)


_MUTABLE, _CONTAINERS = (dict, list, set), (dict, list, tuple)


def _call_keeping_alive(module: nn.Module, hook: Any, *arguments: Any) -> Any:
    return hook(*arguments)


def _attributes_referring_to(members: Replacements, module: nn.Module) -> list[str]:
    return [
        key
        for key, value in vars(module).items()
        if not (isinstance(value, _MUTABLE) and not value)  # most are empty tables of hooks
        and substitute(value, members) is not value
    ]


def substitute(value: Any, replacements: Replacements) -> Any:
    """Copy `value` with the replacements made, or return it as it is if none applies."""
    if id(value) in replacements:
        return replacements[id(value)]
    if isinstance(value, _CONTAINERS):
        old = value.values() if isinstance(value, dict) else value
        new = [substitute(item, replacements) for item in old]
        return value if all(map(operator.is_, old, new)) else refill(value, new)
    if isinstance(value, types.MethodType) and id(value.__self__) in replacements:
        return functools.partial(value.__func__, replacements[id(value.__self__)])
    if isinstance(value, functools.partial):
        if value.func is checkpoint and value.keywords.get("use_reentrant") is not False:
            return functools.partial(value, use_reentrant=False)  # reentrant mode hides params
        parts = (value.func, value.args, value.keywords)
        function, args, keywords = new_parts = substitute(parts, replacements)
        return value if new_parts is parts else functools.partial(function, *args, **keywords)
    if isinstance(value, types.FunctionType) and value.__closure__:
        return _substitute_in_closure(value, replacements)
    return value


def refill(container: Any, items: list[Any]) -> Any:
    """Return a dict, list or tuple of the same type and keys, with other items."""
    if isinstance(container, dict):
        copy = container.copy()
        copy.update(zip(container, items, strict=True))
        return copy
    return type(container)(*items) if hasattr(container, "_fields") else type(container)(items)


def _substitute_in_closure(function: types.FunctionType, replacements: Replacements) -> Any:
    old = function.__closure__ or ()
    try:
        held = [id(cell.cell_contents) for cell in old]
    except ValueError:  # a variable that is not yet assigned
        return function
    if not any(key in replacements for key in held):
        return function
    cells = tuple(
        types.CellType(replacements[key]) if key in replacements else cell
        for key, cell in zip(held, old, strict=True)
    )
    copy = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
