"""The Gauss-Newton matrix: the Hessian with the model taken to be linear (Martens, 2020).

For the loss ℓ(f(θ), θ), it is Jᵀ·∇²ℓ·J plus the curvature of ℓ's direct dependence on θ.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from solvers.curvature.hessian import Linearization, plus_decay
from solvers.derivatives import outputs
from solvers.derivatives.autodiff import vjp
from solvers.derivatives.objective import Gradient, Objective
from solvers.errors import NoOutputsError
from solvers.vectors import Gradients, Tensors, add, random_like

_TOO_EARLY = (
    "The Gauss-Newton matrix was split at a layer's outputs, but params are used again after it, "
    "as by a tied or functional head. Mark the model's real outputs with bilevel.mark_outputs."
)


def gauss_newton(objective: Objective, params: Tensor, hyper: Tensors) -> Linearization:
    params, known = params.detach().requires_grad_(), objective.known
    split = _Split(objective, params, hyper, known.get("at_layers", False))
    if "at_layers" not in known:
        # If the model ends in log_softmax or its own loss, split at its layers instead.
        known["at_layers"] = not split.recording.by_user.tensors and split.is_flat()
        if known["at_layers"]:
            split = _Split(objective, params, hyper, at_layers=True)
        known["too_early"] = not split.recording.by_user.tensors and split.is_too_early()
    if not split.seeds:
        raise NoOutputsError(
            'curvature="gauss_newton" splits the inner loss at the outputs of a module in params, '
            "and this loss uses none. Mark them and use the result, as in "
            "cross_entropy(bilevel.mark_outputs(x @ weight), labels)."
        )
    gradient, used, loss = split.gradient

    def pulled(vector: Tensor, others: Tensors) -> tuple[Tensor, Gradients]:
        # The gradient is Jᵀ·seeds + …, so its derivative by the seeds gives J·vector.
        found, count = vjp([gradient], [*split.seeds, *others], [vector]), len(split.seeds)
        (image,) = vjp([*split.output_grads, split.direct], [params], [*found[:count], vector])
        return plus_decay(image, vector, objective.weight_decay, used), found[count:]

    return Linearization(
        Gradient(gradient.detach(), used, loss),
        product=lambda vector: pulled(vector, ())[0],
        mixed=lambda vector: vjp([gradient], hyper, [vector]),
        both=lambda vector: pulled(vector, hyper),
        warning=_TOO_EARLY if known["too_early"] else "",
    )


class _Split:
    """The exact gradient, built in two parts: from the loss to the outputs, and on to params."""

    output_grads: list[Tensor]
    """The loss's gradient ∂ℓ/∂f by each marked output."""
    direct: Tensor
    """∂ℓ/∂θ with f held fixed."""
    seeds: list[Tensor]
    """Copies of the output gradients, from which the second part starts."""

    def __init__(
        self, objective: Objective, params: Tensor, hyper: Tensors, at_layers: bool
    ) -> None:
        self._objective, self._params = objective, params
        self.recording = outputs.MarkedOutputs(at_layers)
        recorded = replace(objective, function=self._record)
        self.gradient = recorded.differentiable_gradient(params, hyper, self._backward)

    def is_flat(self) -> bool:
        """Whether the loss has no curvature in the marked outputs."""
        probes = [random_like(output_grad) for output_grad in self.output_grads]
        (image,) = vjp(self.output_grads, [self._params], probes)
        return image is None or not image.any()

    def is_too_early(self) -> bool:
        """Whether the output gradients depend on params by a path that avoids the outputs."""
        with self.recording.by_models.closed():
            return not self.is_flat()

    def _record(self, params: Tensors, hyper: Tensors) -> Any:
        token = outputs.active.set(self.recording)
        try:
            return self._objective.function(params, hyper)
        finally:
            outputs.active.reset(token)

    def _backward(self, loss: Tensor, pieces: Tensors, seed: Tensor) -> Gradients:
        recording = self.recording
        marks = recording.by_user if recording.by_user.tensors else recording.by_models
        marked = [tensor for tensor in marks.tensors if tensor.requires_grad]
        with marks.closed():
            found = vjp([loss], [*marked, *pieces], [seed], create_graph=True)
        direct = found[len(marked) :]
        reached = {f: by_f for f, by_f in zip(marked, found, strict=False) if by_f is not None}
        self.output_grads, self.direct = list(reached.values()), self._objective.layout.join(direct)
        self.seeds = [by_f.clone().requires_grad_() for by_f in self.output_grads]
        return add(direct, vjp(list(reached), pieces, self.seeds, create_graph=True))
