"""Evaluate a one-task loss on a batch of tasks: by `vmap` if that is safe, or else in a loop."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bilevel.data.randomness import GLOBAL, Generators, set_torch_state, torch_state
from bilevel.losses.trace import Trace
from bilevel.trees.containers import tensors_in, with_tensors
from bilevel.trees.structure import map_tensors
from solvers.derivatives import outputs
from solvers.derivatives.autodiff import vjp
from solvers.derivatives.objective import InnerKind, Objective
from solvers.errors import SecondDerivativeError
from solvers.vectors import Layout, Tensors, norm, random_like

TaskResults = tuple[list[Tensor], dict[str, Tensor]]
OneTask = Callable[[Tensors, Tensors, Tensors, Any], TaskResults]
"""The loss of one task, as a function of params, hyper, buffers and a batch."""

_COMPARED_TASKS = 3


def of_tasks(batch: Any, which: int | slice) -> Any:
    """Return a batch with only the task at an index, or only the tasks in a slice."""

    def pick(tensor: Tensor) -> Tensor:
        if isinstance(which, int):
            return tensor[which]
        return torch.stack([tensor[task] for task in range(tensor.size(0))[which]])

    return map_tensors(pick, batch)


class TaskBatch:
    """A loss on a batch of tasks. The first dimension of params, batch and results is the task."""

    def __init__(self, one_task: OneTask, kind: InnerKind, buffers: Tensors, batch: Any) -> None:
        self._one_task, self._kind, self._buffers, self._batch = one_task, kind, buffers, batch

    def evaluate(self, params: Tensors, hyper: Tensors, vectorise: bool) -> TaskResults:
        if vectorise:
            draws = torch_state()
            try:
                return self._vectorised(params, hyper)
            except RuntimeError:  # on this batch the loss took a path that vmap cannot
                set_torch_state(draws)
        return self._in_a_loop(params, hyper)

    def _vectorised(self, params: Tensors, hyper: Tensors, randomness: str = "different") -> Any:
        data = tensors_in(self._batch)

        def one(params: Tensors, buffers: Tensors, own: Tensors) -> TaskResults:
            batch = with_tensors(self._batch, dict(zip(map(id, data), own, strict=True)))
            return self._one_task(params, hyper, buffers, batch)

        buffers = [buffer.expand(len(params[0]), *buffer.shape) for buffer in self._buffers]
        return torch.func.vmap(one, randomness=randomness)(params, buffers, data)

    def _in_a_loop(self, params: Tensors, hyper: Tensors, randomness: str = "different") -> Any:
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

    def can_vectorise(self, params: Tensors, hyper: Tensors) -> bool:
        params = [tensor.detach()[:_COMPARED_TASKS].clone().requires_grad_() for tensor in params]
        hyper = [tensor.detach().requires_grad_() for tensor in hyper]
        batch = of_tasks(self._batch, slice(_COMPARED_TASKS))
        few = TaskBatch(self._one_task, self._kind, self._buffers, batch)
        token, quietly = outputs.active.set(None), warnings.catch_warnings(action="ignore")
        try:
            with Generators(self._one_task).untouched(), torch.enable_grad(), quietly:
                return few._is_plain(params, hyper) and few._vmap_matches_loop(params, hyper)
        except Exception:  # if the loss itself is at fault, the loop raises the error again
            return False
        finally:
            outputs.active.reset(token)

    def _is_plain(self, params: Tensors, hyper: Tensors) -> bool:
        """Return whether the loss has no state, `padding_idx`, custom gradient or write to params.

        `vmap` can get those wrong in methods that a comparison on one batch would not show.
        """
        own, draws = [tensor[0].clone() for tensor in params], torch_state()
        with Trace(own) as trace:
            first, _ = self._one_task(own, hyper, self._buffers, of_tasks(self._batch, 0))
        if trace.pads or trace.gradient_overrides or trace.writes:
            return False
        set_torch_state(draws)
        again, _ = self._one_task(own, hyper, self._buffers, of_tasks(self._batch, 0))
        return _are_close(first, again, Layout([*params, *hyper]).precision)

    def _vmap_matches_loop(self, params: Tensors, hyper: Tensors) -> bool:
        """Return whether `vmap` and the loop give the same loss, gradient and second derivatives.

        Some operations have no batching rule, and the rules of others ignore their options.
        """
        methods = self._vectorised, self._in_a_loop
        found, expected = (self._derivatives(evaluate, params, hyper) for evaluate in methods)
        return _are_close(found, expected, Layout([*params, *hyper]).precision)

    def _derivatives(self, evaluate: Any, params: Tensors, hyper: Tensors) -> list[Tensor]:
        draws, layout = GLOBAL.states(["torch"]), Layout(params)

        def function(params: Tensors, hyper: Tensors) -> Any:
            with GLOBAL.replaying(draws):
                values, _ = evaluate(params, hyper, "same")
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
