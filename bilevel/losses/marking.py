"""Mark what the modules in params return, for the Gauss-Newton matrix to be split there."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from bilevel.trees.structure import leaves
from solvers.derivatives.outputs import Recording


@contextlib.contextmanager
def marking(params: Any, recording: Recording) -> Iterator[None]:
    """`params` is a loss's own copy, whose modules are changed for as long as it runs."""
    depth = 0

    def marked(forward: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            nonlocal depth
            depth += 1
            try:
                result = forward(*args, **kwargs)
            finally:
                depth -= 1
            if depth and not recording.at_layers:
                return result
            return tree_map_only(Tensor, recording.by_models.add, result)

        return call

    roots = (leaf for _, leaf in leaves(params) if isinstance(leaf, nn.Module))
    modules = dict.fromkeys(module for root in roots for module in root.modules())
    own = {m: vars(m).get("forward") for m in modules if _counts(m, recording.at_layers)}
    for module in own:
        vars(module)["forward"] = marked(module.forward)
    try:
        yield
    finally:
        for module, forward in own.items():
            del vars(module)["forward"]
            if forward is not None:
                vars(module)["forward"] = forward


def _counts(module: nn.Module, at_layers: bool) -> bool:
    if at_layers:
        return bool(module._parameters) or nn.utils.parametrize.is_parametrized(module)
    return any(part._parameters for part in module.modules())
