"""One call of a loss, to be made again as often as a test needs."""

import functools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from bilevel.losses.loss import Buffers, Loss, Outcome
from bilevel.losses.monitor import Call
from bilevel.losses.tasks import of_tasks
from bilevel.losses.trace import Trace
from bilevel.trees.structure import map_tensors
from solvers.derivatives.autodiff import graph_leaves, graph_nodes
from solvers.vectors import Layout, Tensors, norm, random_like


class Probe:
    """On one task and this rank's data alone, with the same random draws each time."""

    def __init__(self, level: Loss, call: Call) -> None:
        self.level = replace(level, tasks=None, sharded=False)
        self.params = [p.detach()[0] if level.tasks else p.detach() for p in call.params]
        self.hyper = [tensor.detach() for tensor in call.hyper]
        self.buffers = call.buffers
        self._batch = of_tasks(call.batch, 0) if level.tasks else call.batch
        self._generators = level.monitor.generators
        self._draws = self._generators.states() | call.draws.start

    def evaluate(self, params: Tensors, hyper: Tensors, buffers: Buffers | None = None) -> Outcome:
        return self.level.evaluate(params, hyper, buffers or self.buffers, [self._again()], [1.0])

    def on_trees(self, trees: tuple[Any, Any]) -> list[Any]:
        """The values on modules that have been used before."""
        return self.level.call(trees, self.params, self._again())[0]

    @functools.cached_property
    def trace(self) -> Trace:
        params, hyper = copies(self.params), copies(self.hyper)
        with Trace(params) as trace:
            values = self.evaluate(params, hyper).values
        nodes = graph_nodes(value for value in values if value is not None)
        custom = {node.name() for node in nodes if isinstance(node, BackwardCFunction)}
        trace.reshapers += [
            f"the backward of {name.removesuffix('Backward')}"
            for name in sorted(custom - {"BackwardHookFunctionBackward"})
        ]
        trace.reshapers += [
            f"the backward hook of {structure.label(name)}"
            for structure in (self.level.params, self.level.hyper)
            for name, module in structure.named_modules()
            if module._backward_hooks or module._backward_pre_hooks
        ]
        if "BackwardHookFunctionBackward" in custom and not trace.reshapers:
            trace.reshapers.append("a module's backward hook")
        trace.is_unusual |= any("BackwardBackward" in node.name() for node in nodes)
        reached = set(map(id, graph_leaves([value for value in values if value is not None])))
        self._reaches_params = not reached.isdisjoint(map(id, params))
        self._values = detached(values)
        trace.release()
        return trace

    @property
    def loses_params(self) -> bool:
        """Whether it computes from params, and yet its result has no graph back to them."""
        return self.trace.computes_from_params and not self._reaches_params

    @functools.cached_property
    def repeats(self) -> bool:
        assert self.trace is not None  # which made the first of the two calls
        return not self.differ(self._values, self.evaluate(*self.start()).values)

    def start(self) -> tuple[list[Tensor], list[Tensor]]:
        return copies(self.params), copies(self.hyper)

    def differ(self, left: list[Any], right: list[Any]) -> bool:
        """By more than the order of a sum explains."""
        allowed = 16 * torch.finfo(Layout([*self.params, *self.hyper]).precision).eps
        pairs = zip(detached(left), detached(right), strict=True)
        return any(norm((a - b).flatten()) > allowed * norm(a.flatten()) for a, b in pairs)

    def _again(self) -> Any:
        self._generators.restore(self._draws)
        return map_tensors(_own, self._batch)


def _own(tensor: Tensor) -> Tensor:
    return tensor.detach().clone().requires_grad_(tensor.requires_grad)


def copies(tensors: Tensors) -> list[Tensor]:
    return [tensor.detach().clone().requires_grad_() for tensor in tensors]


def detached(values: list[Any]) -> list[Tensor]:
    return [value.detach() for value in values if value is not None]


def jitter(tensors: Tensors, seed: int) -> list[Tensor]:
    """Noise in proportion to each entry, so that a little of it keeps signs and scales."""

    def noise(index: int, tensor: Tensor) -> Tensor:
        typical = tensor.abs().mean().item() or 1.0
        scale = tensor.abs().masked_fill(tensor == 0, typical)
        return scale * random_like(tensor, seed=seed + 8 * index)

    return [noise(index, tensor.detach()) for index, tensor in enumerate(tensors)]


def nearby(tensors: Tensors, distance: float) -> list[Tensor]:
    pairs = zip(tensors, jitter(tensors, seed=1), strict=True)
    return copies([tensor + distance * noise for tensor, noise in pairs])
