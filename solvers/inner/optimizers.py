"""Optimisers as pure functions of one vector, with the iterates of `torch.optim`.

The same torchopt updates serve with and without a graph, so every solver sees the same iterates.
"""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator
from torch import Tensor
from torchopt import transform
from torchopt.transform.scale_by_rms import ScaleByRmsState
from torchopt.transform.trace import TraceState
from torchopt.transform.utils import update_moment

from solvers.settings import Settings, choose

Moments = dict[str, Tensor]
"""An optimiser's state. It is empty before the first step."""

Decay = Annotated[float, Field(ge=0, lt=1)]


class FirstOrder(Settings):
    """An optimiser that moves against a function of past gradients, entry by entry."""

    name: str
    lr: NonNegativeFloat = 1e-3
    """The learning rate."""
    weight_decay: NonNegativeFloat = 0.0
    """As in `torch.optim`: an L2 term, except in AdamW."""

    @field_validator("lr", mode="before")
    @classmethod
    def _refuse_learned_rate(cls, value: Any) -> Any:
        if callable(value) or getattr(value, "requires_grad", False):
            raise ValueError("must be a plain number. To learn it, give Problem(inner_lr=...).")
        return value

    @property
    def l2(self) -> float:
        """The multiple of params that the caller must add to the gradient."""
        return self.weight_decay

    @abstractmethod
    def direction(
        self, params: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        """What to subtract from params at a learning rate of 1, and the new state."""

    def step(
        self,
        params: Tensor,
        gradient: Tensor,
        moments: Moments,
        lr: float | Tensor,
        used: Tensor | None,
    ) -> tuple[Tensor, Moments]:
        direction, moments = self.direction(params, gradient, moments)
        if used is not None:
            direction = direction * used
        if isinstance(lr, Tensor):
            return params - lr * direction, moments
        return params.add(direction, alpha=-lr), moments


class Sgd(FirstOrder):
    """Stochastic gradient descent, with optional momentum."""

    name: Literal["sgd"] = "sgd"
    momentum: Decay = 0.0
    """The decay of the velocity. At 0 there is none."""
    nesterov: bool = False
    """Use Nesterov's form of momentum."""

    def direction(
        self, params: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        return _with_momentum(gradient, moments, self.momentum, self.nesterov)


class Adam(FirstOrder):
    """Adam (Kingma and Ba, 2015)."""

    name: Literal["adam"] = "adam"
    betas: tuple[Decay, Decay] = (0.9, 0.999)
    """The decays of the gradient's running mean and of its square's."""
    eps: PositiveFloat = 1e-8
    """Added to the root in the denominator."""

    def direction(
        self, params: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        if not moments:
            zeros = torch.zeros_like(gradient)
            moments = {"mean": zeros, "square": zeros, "count": torch.zeros((), dtype=torch.double)}
        mean = _moving_average(gradient, moments["mean"], self.betas[0], order=1)
        square = _moving_average(gradient, moments["square"], self.betas[1], order=2)
        count = moments["count"] + 1
        # torchopt's own bias correction is rounded to float32, and costs two more nodes a step.
        mean_bias, square_bias = (1 - beta ** count.item() for beta in self.betas)
        floor = square.new_full((), _root_floor(square))
        root = floor.add(square, alpha=mean_bias**2 / square_bias).sqrt_()
        direction = mean / (root + self.eps * mean_bias)
        return direction, {"mean": mean, "square": square, "count": count}


class AdamW(Adam):
    """Adam with weight decay that bypasses the moments (Loshchilov and Hutter, 2019)."""

    name: Literal["adamw"] = "adamw"  # type: ignore[assignment]
    weight_decay: NonNegativeFloat = 0.01
    """Each step shrinks params by `lr` times this."""

    @property
    def l2(self) -> float:
        return 0.0

    def direction(
        self, params: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        direction, moments = super().direction(params, gradient, moments)
        return direction.add(params, alpha=self.weight_decay), moments


class RmsProp(FirstOrder):
    """RMSprop, with optional momentum."""

    name: Literal["rmsprop"] = "rmsprop"
    lr: NonNegativeFloat = 1e-2
    """The learning rate."""
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.99
    """The decay of the squared gradient's running mean."""
    eps: PositiveFloat = 1e-8
    """Added to the root in the denominator."""
    momentum: Decay = 0.0
    """The decay of the velocity. At 0 there is none."""

    def direction(
        self, params: Tensor, gradient: Tensor, moments: Moments
    ) -> tuple[Tensor, Moments]:
        square = moments["square"] if moments else torch.zeros_like(gradient)
        state = ScaleByRmsState([square + _root_floor(gradient)])
        rule = _rule(transform.scale_by_rms, self.alpha, self.eps)
        (scaled,), state = rule.update([gradient], state, inplace=False)
        direction, velocity = _with_momentum(scaled, moments, self.momentum, nesterov=False)
        return direction, {"square": state.nu[0], **velocity}


class Lbfgs(Settings):
    """L-BFGS with a line search, for an inner loss on one fixed batch. It cannot be unrolled."""

    name: Literal["lbfgs"] = "lbfgs"
    history_size: PositiveInt = 10
    """Pairs of vectors to keep."""
    tol: NonNegativeFloat | None = None
    """Stop when a step would move params by less than this fraction. Set by dtype if left out."""


Optimizer = FirstOrder | Lbfgs
OptimizerSpec = str | Mapping[str, Any] | Optimizer

_OPTIMIZERS: dict[str, type[Optimizer]] = {
    "sgd": Sgd,
    "adam": Adam,
    "adamw": AdamW,
    "rmsprop": RmsProp,
    "lbfgs": Lbfgs,
}


def resolve_optimizer(spec: OptimizerSpec) -> Optimizer:
    """The settings that a name or a mapping with `name` stands for."""
    return choose("optimizer", spec, _OPTIMIZERS, aliases={})


def _root_floor(gradient: Tensor) -> float:
    """Keeps √ differentiable where a gradient is zero, and is far too small to change a step."""
    return 1e-200 if gradient.dtype == torch.float64 else 1e-30


def _moving_average(gradient: Tensor, average: Tensor, decay: float, order: int) -> Tensor:
    on_lists = update_moment.flat  # type: ignore[attr-defined]
    return on_lists([gradient], [average], decay, order=order, inplace=False)[0]


def _with_momentum(
    update: Tensor, moments: Moments, momentum: float, nesterov: bool
) -> tuple[Tensor, Moments]:
    if not momentum:
        return update, {}
    state = TraceState([moments["velocity"] if moments else torch.zeros_like(update)])
    (direction,), state = _trace(momentum, nesterov).update([update], state, inplace=False)
    return direction, {"velocity": state.trace[0]}


@functools.lru_cache
def _rule(make: Any, *settings: float) -> Any:
    """The variant of a torchopt transformation for plain lists, which is the quickest."""
    return make.flat(*settings)


@functools.lru_cache
def _trace(momentum: float, nesterov: bool) -> Any:
    rule = _rule(transform.trace, momentum, 0.0, nesterov)
    # The rule skips the momentum on its first call, which would be wrong after a warm start.
    rule.update([], TraceState([]), inplace=False)
    return rule
