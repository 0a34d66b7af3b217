"""A model's outputs, marked so that a derivative can be split there."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from solvers.errors import ProblemError


@dataclass
class _Switch:
    closed: bool = False


@dataclass(eq=False)
class Marks:
    """Tensors of one graph at which backpropagation can be stopped."""

    tensors: list[Tensor] = field(default_factory=list)
    switch: _Switch = field(default_factory=_Switch)

    def add(self, tensor: Tensor) -> Tensor:
        # The copy may be changed in place without moving the mark.
        return (
            _StoppableIdentity.apply(tensor, self).clone() if tensor.is_floating_point() else tensor
        )

    @contextlib.contextmanager
    def closed(self) -> Iterator[None]:
        self.switch.closed = True
        try:
            yield
        finally:
            self.switch.closed = False


@dataclass(frozen=True)
class MarkedOutputs:
    at_layers: bool
    """Whether to mark each layer that has parameters, and not each whole model."""
    by_user: Marks = field(default_factory=Marks)
    by_models: Marks = field(default_factory=Marks)


active: ContextVar[MarkedOutputs | None] = ContextVar("recording", default=None)


def mark_outputs(outputs: Tensor) -> Tensor:
    """Tell `curvature="gauss_newton"` where the model ends and the loss begins.

    Use the result in place of the argument, as in `cross_entropy(mark_outputs(logits), labels)`.
    It has the same values and derivatives. A module's outputs need no mark, but once a loss marks
    any tensor, only its own marks count.
    """
    if not isinstance(outputs, Tensor):
        raise ProblemError(f"mark_outputs takes one tensor, not {type(outputs).__name__}.")
    recording = active.get()
    return outputs if recording is None else recording.by_user.add(outputs)


class _StoppableIdentity(torch.autograd.Function):
    """An identity whose backward pass stops while its marks are closed."""

    @staticmethod
    def forward(tensor: Tensor, marks: Marks) -> Tensor:
        return tensor.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Marks], output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.switch = inputs[1].switch  # keeping the marks would make a reference cycle
        inputs[1].tensors.append(output)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, None]:
        return None if ctx.switch.closed else cotangent, None

    @staticmethod
    def vmap(info: Any, dims: tuple[int, None], tensor: Tensor, marks: Marks) -> tuple[Tensor, int]:
        return _StoppableIdentity.apply(tensor, marks), dims[0]
