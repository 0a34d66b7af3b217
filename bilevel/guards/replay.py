"""Repeat a saved call of a loss, to see what it does and what state it leaves in a model."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bilevel.losses.loss import Loss
from bilevel.losses.monitor import SavedCall
from bilevel.losses.tasks import of_tasks
from bilevel.losses.trace import Trace
from bilevel.state import Buffers
from bilevel.trees.structure import map_tensors, named_modules
from solvers import torch_private
from solvers.derivatives.autodiff import graph_leaves, graph_nodes
from solvers.vectors import Layout, Tensors, norm, random_like


class ReplayedCall:
    """A saved call that can be repeated at any params, with the same batch and random draws.

    It covers only the first task and this rank's data. Making one repeats the call under a trace.
    """

    def __init__(self, loss: Loss, call: SavedCall) -> None:
        self.loss = replace(loss, tasks=None, sharded=False)
        self.params = [p.detach()[0] if loss.tasks else p.detach() for p in call.params]
        self.hyper = [tensor.detach() for tensor in call.hyper]
        self.buffers = call.buffers
        self._batch = of_tasks(call.batch, 0) if loss.tasks else call.batch
        self._generators = loss.monitor.generators
        self._draws = self._generators.states() | call.draws.start

        params, hyper = self.arguments()
        self.trace = Trace(params)
        with self.trace:
            values = self.values(params, hyper)
        self._inspect_graph(values)
        reached = set(map(id, graph_leaves(values)))
        self.loses_params = self.trace.computes_from_params and reached.isdisjoint(map(id, params))
        """Whether the loss computes from params, and yet its result has no graph back to them."""
        self._first_values = [value.detach() for value in values]
        self.trace.release()

    @functools.cached_property
    def is_repeatable(self) -> bool:
        """Whether the loss gives the same result again on the same arguments."""
        return not self.differ(self._first_values, self.values(*self.arguments()))

    def arguments(self) -> tuple[list[Tensor], list[Tensor]]:
        return leaf_copies(self.params), leaf_copies(self.hyper)

    def evaluate(self, params: Tensors, hyper: Tensors, buffers: Buffers | None = None) -> Any:
        return self.loss.evaluate(params, hyper, buffers or self.buffers, [self._rewind()], [1.0])

    def values(self, params: Tensors, hyper: Tensors, buffers: Buffers | None = None) -> Tensors:
        return _present(self.evaluate(params, hyper, buffers).values)

    def values_on(self, trees: tuple[Any, Any]) -> list[Tensor]:
        """Call the loss on params and hyper in the user's structures, without copying modules."""
        return _present(self.loss.call(trees, self.params, self._rewind())[0])

    def differ(self, left: Tensors, right: Tensors) -> bool:
        """Whether two results of the loss differ by more than rounding."""
        allowed = 16 * torch.finfo(Layout([*self.params, *self.hyper]).precision).eps
        pairs = ((a.detach(), b.detach()) for a, b in zip(left, right, strict=True))
        return any(norm((a - b).flatten()) > allowed * norm(a.flatten()) for a, b in pairs)

    def _rewind(self) -> Any:
        """Put the generators back, and return a copy of the batch, which a loss may write to."""
        self._generators.restore(self._draws)
        return map_tensors(
            lambda tensor: tensor.detach().clone().requires_grad_(tensor.requires_grad), self._batch
        )

    def _inspect_graph(self, values: Tensors) -> None:
        nodes, trace = graph_nodes(values), self.trace
        custom = set(filter(None, map(torch_private.custom_function_name, nodes)))
        trace.gradient_overrides += [f"the backward of {name}" for name in sorted(custom)]
        trace.gradient_overrides += [
            f"the backward hook of {structure.label(name)}"
            for structure in (self.loss.params, self.loss.hyper)
            for name, module in structure.named_modules()
            if torch_private.has_backward_hook(module)
        ]
        if not trace.gradient_overrides and any(map(torch_private.is_module_hook, nodes)):
            trace.gradient_overrides.append("a module's backward hook")
        trace.is_unusual |= any(map(torch_private.is_double_backward, nodes))


class ModelState(NamedTuple):
    """State that the inner loss leaves in a model, and whether another call depends on it."""

    names: list[str]
    matters: bool = False
    """Whether the state changes the other call's result at the present values."""
    may_matter: bool = False
    """Whether the state might change that result if the tensors had other values."""


def changed_buffers(inner: ReplayedCall, reader: ReplayedCall, has_tasks: bool) -> ModelState:
    """Find the buffers that follow params or hyper, and whether `reader` depends on them.

    With tasks, buffers keep their first values, so every buffer that the inner loss changes counts.
    """
    if not any(inner.buffers):
        return ModelState([])
    here, there = inner.evaluate(*inner.arguments()).buffers, inner.buffers
    if not has_tasks:
        there = inner.evaluate(nearby(inner.params, 0.1), nearby(inner.hyper, 0.1)).buffers
    if not (changed := there.sharing_with(here).not_shared_with(here)):
        return ModelState([])

    def read_with(change: Callable[[Tensor], Tensor]) -> list[Tensor]:
        buffers, count = [*here.params, *here.hyper], len(here.params)
        for index in changed:
            other = (*there.params, *there.hyper)[index]
            is_real = other.is_floating_point() and other.layout == torch.strided
            buffers[index] = change(other) if is_real else other
        values = reader.values(*reader.arguments(), Buffers(buffers[:count], buffers[count:]))
        return [value.detach() for value in values]

    labels = [*inner.loss.params.buffer_labels, *inner.loss.hyper.buffer_labels]
    names = [labels[index] for index in changed]
    # One step may move a buffer too little to show in float32, so the buffers are moved far.
    far = read_with(lambda buffer: buffer * random_like(buffer).exp())
    if reader.differ(reader.values(*reader.arguments(), here), far):
        return ModelState(names, matters=True)
    try:  # a NaN shows even if the buffer's weight in the loss is zero for now
        poisoned = read_with(lambda buffer: buffer * math.nan)
    except Exception:  # the loss refused the NaN, so it reads the buffer
        return ModelState(names, may_matter=True)
    return ModelState(names, may_matter=any(value.isnan().any() for value in poisoned))


def changed_attributes(inner: ReplayedCall, reader: ReplayedCall) -> ModelState:
    """Find the module attributes that the inner loss sets, and whether `reader` reads them.

    Each call gets new copies of the modules, so in a solve no later call sees these attributes.
    """
    loss = inner.loss
    if not (loss.params.modules or loss.hyper.modules):
        return ModelState([])
    params, hyper = inner.arguments()
    buffers = inner.buffers.cloned()
    trees = loss.params.build(params, buffers.params), loss.hyper.build(hyper, buffers.hyper)
    modules = named_modules(dict(zip(("params", "hyper"), trees, strict=True)))
    before = [(name, module, dict(vars(module))) for name, module in modules]
    inner.values_on(trees)
    names = []
    for name, module, old in before:
        module.training = old["training"]  # each loss starts from the problem's own modes
        new = (key for key, value in vars(module).items() if old.get(key) is not value)
        names += [f"{name}.{key}" for key in new]
    if not names:
        return ModelState([])
    after = loss.current_buffers(trees, buffers).cloned()
    matters = reader.differ(reader.values(params, hyper, after), reader.values_on(trees))
    return ModelState(names, matters, may_matter=True)


def leaf_copies(tensors: Tensors) -> list[Tensor]:
    return [tensor.detach().clone().requires_grad_() for tensor in tensors]


def relative_noise(tensors: Tensors, seed: int) -> list[Tensor]:
    """Return noise in proportion to each entry, so that a little of it keeps signs and scales."""

    def noise(index: int, tensor: Tensor) -> Tensor:
        typical = tensor.abs().mean().item() or 1.0
        scale = tensor.abs().masked_fill(tensor == 0, typical)
        return scale * random_like(tensor, seed=seed + 8 * index)

    return [noise(index, tensor.detach()) for index, tensor in enumerate(tensors)]


def nearby(tensors: Tensors, distance: float) -> list[Tensor]:
    """Return leaf copies whose entries are moved at random, by about this share of their size."""
    pairs = zip(tensors, relative_noise(tensors, seed=1), strict=True)
    return leaf_copies([tensor + distance * noise for tensor, noise in pairs])


def _present(values: list[Tensor | None]) -> list[Tensor]:
    return [value for value in values if value is not None]
