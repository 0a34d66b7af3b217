"""A loss for one task, on many: by `vmap` where that gives the same, and else one at a time."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bilevel.data.generators import Generators
from bilevel.data.randomness import replaying, set_torch_state, torch_state
from bilevel.losses.trace import Trace
from bilevel.trees.containers import tensors_in, with_tensors
from solvers.derivatives import outputs
from solvers.derivatives.autodiff import vjp
from solvers.derivatives.objective import InnerKind, Objective
from solvers.errors import SecondDerivativeError
from solvers.vectors import Layout, Tensors, norm, random_like

Results = tuple[list[Tensor], dict[str, Tensor]]
"""Values and metrics."""
OneTask = Callable[[Tensors, Tensors, Tensors, Any], Results]
"""From params, hyper, buffers and a batch."""

_COMPARED = 3
"""So many tasks are evaluated both ways."""


def of_tasks(batch: Any, which: int | slice) -> Any:
    """A copy of a batch with one task, or with some."""

    def pick(tensor: Tensor) -> Tensor:
        if isinstance(which, int):
            return tensor[which]
        return torch.stack([tensor[task] for task in range(tensor.size(0))[which]])

    return with_tensors(batch, {id(tensor): pick(tensor) for tensor in tensors_in(batch)})


class Tasks:
    """One evaluation. Params and the batch lead with the task, and so do the results."""

    def __init__(self, one_task: OneTask, kind: InnerKind, buffers: Tensors, batch: Any) -> None:
        self._one_task, self._kind, self._buffers, self._batch = one_task, kind, buffers, batch

    def evaluate(
        self, params: Tensors, hyper: Tensors, verdicts: dict[str, Any], key: str
    ) -> Results:
        if key not in verdicts:
            verdicts[key] = self._can_vectorise(params, hyper)
        if verdicts[key]:
            draws = torch_state()
            try:
                return self._vectorised(params, hyper)
            except RuntimeError:  # on this batch the loss took a path that vmap cannot
                set_torch_state(draws)
        return self._in_turn(params, hyper)

    def _vectorised(self, params: Tensors, hyper: Tensors, randomness: str = "different") -> Any:
        data = tensors_in(self._batch)

        def one(params: Tensors, buffers: Tensors, own: Tensors) -> Results:
            batch = with_tensors(self._batch, dict(zip(map(id, data), own, strict=True)))
            return self._one_task(params, hyper, buffers, batch)

        buffers = [buffer.expand(len(params[0]), *buffer.shape) for buffer in self._buffers]
        return torch.func.vmap(one, randomness=randomness)(params, buffers, data)

    def _in_turn(self, params: Tensors, hyper: Tensors, randomness: str = "different") -> Any:
        draws, results = torch_state(), []
        for task, own in enumerate(zip(*(tensor.unbind() for tensor in params), strict=True)):
            if randomness == "same":
                set_torch_state(draws)
            results.append(self._one_task(own, hyper, self._buffers, of_tasks(self._batch, task)))
        values, metrics = zip(*results, strict=True)
        names = dict.fromkeys(name for own in metrics for name in own)
        return (
            [torch.stack(column) for column in zip(*values, strict=True)],
            {name: torch.stack([own[name] for own in metrics if name in own]) for name in names},
        )

    def _can_vectorise(self, params: Tensors, hyper: Tensors) -> bool:
        params = [tensor.detach()[:_COMPARED].clone().requires_grad_() for tensor in params]
        hyper = [tensor.detach().requires_grad_() for tensor in hyper]
        batch = of_tasks(self._batch, slice(_COMPARED))
        few = Tasks(self._one_task, self._kind, self._buffers, batch)
        token, quietly = outputs.active.set(None), warnings.catch_warnings(action="ignore")
        try:
            with Generators(self._one_task).untouched(), torch.enable_grad(), quietly:
                return few._is_plain(params, hyper) and few._agree(params, hyper)
        except Exception:  # if the loss itself is at fault, it fails again in turn
            return False
        finally:
            outputs.active.reset(token)

    def _is_plain(self, params: Tensors, hyper: Tensors) -> bool:
        """Whether it is free of state, and of what may tell only on another batch than this."""
        own, draws = [tensor[0].clone() for tensor in params], torch_state()
        with Trace(own) as trace:
            first, _ = self._one_task(own, hyper, self._buffers, of_tasks(self._batch, 0))
        if trace.pads or trace.reshapers or trace.writes:
            return False
        set_torch_state(draws)
        again, _ = self._one_task(own, hyper, self._buffers, of_tasks(self._batch, 0))
        return _are_close(first, again, Layout([*params, *hyper]).precision)

    def _agree(self, params: Tensors, hyper: Tensors) -> bool:
        """Batching rules are missing for some operations, and drop the options of others."""
        ways = self._vectorised, self._in_turn
        found, expected = (self._derivatives(way, params, hyper) for way in ways)
        return _are_close(found, expected, Layout([*params, *hyper]).precision)

    def _derivatives(self, way: Any, params: Tensors, hyper: Tensors) -> list[Tensor]:
        draws, layout = torch_state(), Layout(params)

        def function(params: Tensors, hyper: Tensors) -> Any:
            with replaying(draws):
                values, _ = way(params, hyper, "same")
            return values[0].sum() if self._kind == "loss" else values

        objective = Objective(function, layout, self._kind)
        point = layout.join(params).detach().requires_grad_()
        try:
            gradient, _, loss = objective.differentiable_gradient(point, hyper)
            products = vjp([gradient], [point, *hyper], [random_like(point)])
            found = [Layout([point, *hyper]).join(products)]
        except SecondDerivativeError:
            (gradient, _, loss), found = objective.gradient(point, hyper), []
        return [point.new_tensor([loss]), gradient.detach(), *found]


def _are_close(found: Tensors, expected: Tensors, precision: torch.dtype) -> bool:
    rounding = torch.finfo(precision).eps
    return len(found) == len(expected) and all(
        norm((a - b).detach()) <= math.sqrt(rounding) * norm(b.detach()) + rounding
        for a, b in zip(found, expected, strict=True)
    )
