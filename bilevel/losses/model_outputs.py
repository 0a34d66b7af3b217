"""Record the outputs of the modules in params, where the Gauss-Newton matrix splits the loss."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

from bilevel.trees.structure import leaves
from solvers.derivatives.outputs import MarkedOutputs
from solvers.torch_private import declares_parameters, map_pytree_tensors


@contextlib.contextmanager
def recording_outputs(params: Any, recording: MarkedOutputs) -> Iterator[None]:
    """Wrap each module's `forward` for the block, to add its outputs to `recording`.

    Only the outermost calls are recorded, unless `recording.at_layers` is set. `params` must be
    the loss's own copy, since its modules are changed.
    """
    depth = 0

    def wrapped(forward: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            nonlocal depth
            depth += 1
            try:
                result = forward(*args, **kwargs)
            finally:
                depth -= 1
            if depth and not recording.at_layers:
                return result
            return map_pytree_tensors(recording.by_models.add, result)

        return call

    roots = (leaf for _, leaf in leaves(params) if isinstance(leaf, nn.Module))
    modules = dict.fromkeys(module for root in roots for module in root.modules())
    own = {m: vars(m).get("forward") for m in modules if _is_recorded(m, recording.at_layers)}
    for module in own:
        vars(module)["forward"] = wrapped(module.forward)
    try:
        yield
    finally:
        for module, forward in own.items():
            del vars(module)["forward"]
            if forward is not None:
                vars(module)["forward"] = forward


def _is_recorded(module: nn.Module, at_layers: bool) -> bool:
    if at_layers:
        return declares_parameters(module) or nn.utils.parametrize.is_parametrized(module)
    return any(map(declares_parameters, module.modules()))
