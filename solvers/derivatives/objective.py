"""The inner loss, update or map on one batch, as a function of one vector of params."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from torch import Tensor

from solvers.derivatives import attention, kernels
from solvers.derivatives.autodiff import grad, graph_nodes, vjp, watch_custom_functions
from solvers.errors import ProblemError, SecondDerivativeError
from solvers.traceable import Traceable
from solvers.vectors import Gradients, Layout, Tensors, dot, norm, random_like, scaled

if TYPE_CHECKING:
    from solvers.compiling.compiler import Compiler, Traced

InnerKind = Literal["loss", "update", "fixed_point"]
Backward = Callable[[Tensor, Tensors, Tensor], Gradients]
"""A function from a loss, its params and a seed to gradients that can be differentiated again."""


def plain_backward(loss: Tensor, pieces: Tensors, seed: Tensor) -> Gradients:
    return vjp([loss], pieces, [seed], create_graph=True)


class Gradient(NamedTuple):
    vector: Tensor
    """The gradient, which is zero at a solution. For an update or a map, it is the residual."""
    used: Tensor | None
    """A mask of the params that the inner function uses, or `None` if it uses all."""
    loss: float
    """The value of the loss, or zero for an update or a map."""


@dataclass
class Objective:
    """The inner function on one batch, with the same random draws in every call."""

    function: Callable[[Tensors, Tensors], Any]
    """Maps params and hyper to a scalar, or to one tensor for each of params, as `kind` says."""
    layout: Layout
    kind: InnerKind = "loss"
    weight_decay: float = 0.0
    """The optimiser's L2 term. It moves the solution, so the curvature must include it."""
    curvature_loss: "Objective | None" = None
    """The `curvature_loss` on the same batch, whose Hessian replaces this objective's."""
    name: str = "inner"
    examples: Callable[[], int] = field(default=lambda: 1)
    """Returns the batch's size, if it belongs to a pass whose batches may differ in size."""
    known: dict[str, bool] = field(default_factory=dict)
    """A cache of facts about the function that hold on every batch."""
    hook: Callable[[Gradients], Gradients] | None = None
    """Applies the user's gradient hooks, as happens before their optimiser steps."""
    is_hooked: bool = False
    """Whether `hook` applies. It does in the optimiser's steps, and never in a curvature."""
    compiler: "Compiler | None" = None
    _is_known_plain: bool = field(default=False, init=False)
    """Whether a search of the graph found no operation with a doubtful second derivative."""

    @property
    def curved(self) -> "Objective":
        """The objective whose Hessian is the curvature."""
        if self.curvature_loss is None:
            return self
        return replace(self.curvature_loss, weight_decay=self.weight_decay)

    def as_trained(self, share: float = 1.0) -> "Objective":
        """Turn the hooks on. They see the gradient of this batch's `share` of a step's loss."""
        if (hook := self.hook) is None:
            return self
        return replace(
            self, hook=lambda found: scaled(hook(scaled(found, share)), 1 / share), is_hooked=True
        )

    def gradient(self, params: Tensor, hyper: Tensors) -> Gradient:
        """Return the gradient by params, with no graph."""
        found = self.compiler and self.compiled("gradient", Objective.gradient, params, hyper)
        if found and math.isfinite(found[2]):  # otherwise eager mode names the cause
            return Gradient(*found)
        pieces = self.layout.leaves(params)
        output = self.function(pieces, hyper)
        gradients = grad(output, pieces) if self.kind == "loss" else output
        with torch.no_grad():
            vector, used, loss = self._assemble(params, pieces, output, gradients)
        return Gradient(vector.detach() if vector.requires_grad else vector, used, loss)

    def differentiable_gradient(
        self, params: Tensor, hyper: Tensors, backward: Backward = plain_backward
    ) -> Gradient:
        """Return the gradient by params, as part of the graph of params and hyper."""
        pieces = self.layout.split(params)
        if self.kind != "loss":
            with kernels.plain_kernels(kernels.FOR_THIRD_DERIVATIVES) as plain:
                output = self.function(pieces, hyper)
            plain.extend_to_recomputation(output, stop=pieces)
            return self._assemble(params, pieces, output, output)

        loss, suspects, is_fused = self._twice_differentiable(pieces, hyper)
        # A seed that requires grad shows whether each custom backward stays inside autograd.
        seed = torch.ones_like(loss, requires_grad=suspects is not None)
        gradients = backward(loss, pieces, seed)
        gradient = self._assemble(params, pieces, loss, gradients)
        if suspects:
            self._compare_with_differences(gradient.vector, params, hyper, suspects[0])
        self._is_known_plain = not is_fused and gradient.used is None
        return gradient

    def hyper_gradient(self, params: Tensor, hyper: Tensors) -> Gradients:
        return grad(self.function(self.layout.leaves(params), hyper), hyper)

    def curvature_along(
        self, direction: Tensor, params: Tensor, hyper: Tensors, gradient: Tensor
    ) -> float:
        """Estimate ‖H·direction‖ / ‖direction‖ by a finite difference of the gradient."""
        distance = torch.finfo(self.layout.precision).eps ** (1 / 3) * (norm(params) or 1.0)
        moved = self.gradient(params + direction / norm(direction) * distance, hyper)
        return norm(moved.vector - gradient) / distance

    def with_decay(self, gradient: Gradient, params: Tensor) -> Gradient:
        if not self.weight_decay:
            return gradient
        vector, used, loss = gradient
        decayed = params if used is None else params * used
        loss = loss + self.weight_decay * dot(decayed.detach(), decayed.detach()) / 2
        return Gradient(vector.add(decayed, alpha=self.weight_decay), used, loss)

    def compiled(
        self, key: Hashable, routine: Callable[..., Sequence[Any]], params: Tensor, hyper: Tensors
    ) -> list[Any] | None:
        """Run `routine(self, params, hyper)` as machine code. `None` means it must run eagerly."""
        traced = self.traced(params, hyper)
        return traced and self.run(traced, key, routine, params, hyper)

    def is_settled_and_small(self) -> bool:
        """Whether the loss's trace is final, and so small that call overhead dominates its cost."""
        own = self.compiler and self.function
        if not (isinstance(own, Traceable) and own.is_final and own.traced and not self.is_hooked):
            return False
        return sum(shape.numel() for shape, _, _ in own.traced.script.inputs) < 10**5

    def traced(self, params: Tensor, hyper: Tensors) -> "Traced | None":
        """Trace the loss for the compiler, or return `None` if it must run eagerly."""
        if self.compiler is None:
            return None
        if self.is_hooked:
            self.compiler.fall_back("params have hooks")
            return None
        return self.compiler.trace(self.function, self.name, self.layout, params, hyper)

    def run(
        self,
        traced: "Traced",
        key: Hashable,
        routine: Callable[..., Sequence[Any]],
        params: Tensor,
        hyper: Tensors,
        *arguments: Tensor | float,
    ) -> list[Any] | None:

        def on_tape(replay: Any, params: Tensor, hyper: Tensors, decay: float, *given: Any) -> Any:
            function = replay if self.kind != "loss" else lambda *both: replay(*both)[0]
            replayed = Objective(function, self.layout, self.kind, decay)
            return routine(replayed, params, hyper, *given)

        assert self.compiler is not None
        key, given = (key, self.kind), (float(self.weight_decay), *arguments)
        return self.compiler.run(traced, key, on_tape, self.layout, params, hyper, *given)

    def _twice_differentiable(
        self, pieces: Tensors, hyper: Tensors
    ) -> tuple[Tensor, list[str] | None, bool]:
        """Evaluate the loss so that it can be differentiated twice.

        Also return the result of `watch_custom_functions`, and whether kernels were replaced.
        """
        formulas = kernels.FOR_SECOND_DERIVATIVES if self.known.get("fused") else None
        if self._is_known_plain and not formulas:
            return self.function(pieces, hyper), None, False
        while True:
            with kernels.plain_kernels(formulas) if formulas else nullcontext() as plain:
                loss = self.function(pieces, hyper)
                nodes = [] if self._is_known_plain else graph_nodes([loss], stop=pieces)
                if not formulas and kernels.are_plain(nodes):
                    return loss, None, False
                kept = attention.completable(nodes)
                needed = kernels.formulas_for(node for node in nodes if node not in kept)
                if needed is None or len(needed) <= len(formulas or ()):
                    # Stay inside the mode: reading a node's saved tensors may rerun a checkpoint.
                    suspects = watch_custom_functions(nodes)
                    break
            self.known["fused"], formulas = True, needed
        if plain:
            plain.extend_to_recomputation([loss], stop=pieces)
        for node in kept:
            attention.complete(node)
        return loss, suspects, formulas is not None or bool(kept)

    def _assemble(
        self, params: Tensor, pieces: Tensors, output: Any, gradients: Gradients
    ) -> Gradient:
        if all(gradient is None for gradient in gradients):
            raise ProblemError(
                f"The {self.name} loss does not depend on params. Compute it from its first "
                "argument, not from the original tensors or module, and do not detach them."
            )
        if self.is_hooked and self.hook:
            gradients = self.hook(gradients)
        if self.kind == "fixed_point":
            gradients = [
                None if mapped is None else piece - mapped
                for piece, mapped in zip(pieces, gradients, strict=True)
            ]
        vector, used = self.layout.join(gradients), self.layout.used(gradients)
        loss = output.item() if self.kind == "loss" else 0.0
        return self.with_decay(Gradient(vector, used, loss), params)

    def _compare_with_differences(
        self, gradient: Tensor, params: Tensor, hyper: Tensors, suspect: str
    ) -> None:
        direction = random_like(params)
        direction *= (norm(params.detach()) or 1.0) / norm(direction)
        (product,) = vjp([gradient], [params], [direction])
        # Kinks spoil long steps and rounding spoils short ones, so one agreement is enough.
        for step in (1e-3, 1e-2, 1e-4, 1e-6):
            ahead = self.gradient(params + step * direction, hyper).vector
            behind = self.gradient(params - step * direction, hyper).vector
            difference = (ahead - behind) / (2 * step)
            error = difference if product is None else difference - product
            if norm(error) <= 0.05 * norm(difference):
                return
        raise SecondDerivativeError(
            f"The second derivative disagrees with finite differences. The likely cause is "
            f"{suspect}, whose backward uses detached values."
        )
