"""The optimisers that a name or a config can ask for, with the settings of `torch.optim`."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator

from solvers.inner import rules
from solvers.inner.rules import Moments as Moments
from solvers.settings import Settings, choose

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
    @abstractmethod
    def rule(self) -> rules.Rule: ...

    def values(self) -> dict[str, float]:
        """The settings as `rule` takes them."""
        return {key: value for key, value in vars(self).items() if key != "name"}


class Sgd(FirstOrder):
    """Stochastic gradient descent, with optional momentum."""

    name: Literal["sgd"] = "sgd"
    momentum: Decay = 0.0
    """The decay of the velocity. At 0 there is none."""
    nesterov: bool = False
    """Use Nesterov's form of momentum."""

    @property
    def rule(self) -> rules.Rule:
        return rules.sgd


class Adam(FirstOrder):
    """Adam (Kingma and Ba, 2015)."""

    name: Literal["adam"] = "adam"
    betas: tuple[Decay, Decay] = (0.9, 0.999)
    """The decays of the gradient's running mean and of its square's."""
    eps: PositiveFloat = 1e-8
    """Added to the root in the denominator."""

    @property
    def rule(self) -> rules.Rule:
        return rules.adam

    def values(self) -> dict[str, float]:
        values = super().values() | {"beta1": self.betas[0], "beta2": self.betas[1]}
        del values["betas"]
        return values


class AdamW(Adam):
    """Adam with weight decay that bypasses the moments (Loshchilov and Hutter, 2019)."""

    name: Literal["adamw"] = "adamw"  # type: ignore[assignment]
    weight_decay: NonNegativeFloat = 0.01
    """Each step shrinks params by `lr` times this."""

    def values(self) -> dict[str, float]:
        return super().values() | {"decoupled_weight_decay": True}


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

    @property
    def rule(self) -> rules.Rule:
        return rules.rmsprop


class Adagrad(FirstOrder):
    """Adagrad (Duchi et al., 2011)."""

    name: Literal["adagrad"] = "adagrad"
    lr: NonNegativeFloat = 1e-2
    """The learning rate."""
    lr_decay: NonNegativeFloat = 0.0
    """After n steps the rate is divided by 1 + n times this."""
    initial_accumulator_value: NonNegativeFloat = 0.0
    """Where the sum of squared gradients starts."""
    eps: PositiveFloat = 1e-10
    """Added to the root in the denominator."""

    @property
    def rule(self) -> rules.Rule:
        return rules.adagrad


class Lbfgs(Settings):
    """L-BFGS with a line search, for an inner loss on one fixed batch. It cannot be unrolled."""

    name: Literal["lbfgs"] = "lbfgs"
    history_size: PositiveInt = 10
    """Pairs of vectors to keep."""
    tol: NonNegativeFloat | None = None
    """Stop when a step would move params by less than this fraction. Set by dtype if left out."""


class LineSearch(Settings):
    """For hyper only: follow each hypergradient as far as plain training runs show that it helps.

    It suits a few dear steps, as in tuning a recipe. Each run starts from the problem's params.
    """

    name: Literal["line_search"] = "line_search"
    lr: PositiveFloat = 1.4
    """The most that one move changes an entry, in free units."""
    max_runs: PositiveInt = 2
    """The most training runs along one gradient. If none helps, as many probe single entries."""
    scout: bool = True
    """Make the first outer step a search on shortened runs, if the recipe has `settings` and 100
    steps or more."""


Optimizer = FirstOrder | Lbfgs
OptimizerSpec = str | Mapping[str, Any] | Optimizer

_OPTIMIZERS: dict[str, type[Optimizer]] = {
    "sgd": Sgd,
    "adam": Adam,
    "adamw": AdamW,
    "rmsprop": RmsProp,
    "adagrad": Adagrad,
    "lbfgs": Lbfgs,
}
ALL_OPTIMIZERS: dict[str, type[Optimizer | LineSearch]] = {**_OPTIMIZERS, "line_search": LineSearch}


def resolve_optimizer(spec: OptimizerSpec) -> Optimizer:
    """The settings that a name or a mapping with `name` stands for."""
    return choose("optimizer", spec, _OPTIMIZERS, aliases={})


def resolve_outer_optimizer(spec: OptimizerSpec | LineSearch) -> Optimizer | LineSearch:
    return choose("optimizer", spec, ALL_OPTIMIZERS, aliases={})
