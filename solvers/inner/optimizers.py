"""The optimisers that a name or a config can ask for, with the settings of `torch.optim`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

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
    """The weight of an L2 term that is added to the gradient, as in `torch.optim`."""

    @field_validator("lr", mode="before")
    @classmethod
    def _refuse_learned_rate(cls, value: Any) -> Any:
        if callable(value) or getattr(value, "requires_grad", False):
            raise ValueError("must be a plain number. To learn it, give Problem(inner_lr=...).")
        return value

    @property
    def rule(self) -> rules.Rule:
        return rules.RULES[self.name]

    def values(self) -> dict[str, float]:
        return {key: value for key, value in vars(self).items() if key != "name"}


class Sgd(FirstOrder):
    """Stochastic gradient descent, with optional momentum."""

    name: Literal["sgd"] = "sgd"
    momentum: Decay = 0.0
    """The momentum factor. 0 turns momentum off."""
    nesterov: bool = False
    """Use Nesterov's form of momentum."""


class Adam(FirstOrder):
    """Adam (Kingma and Ba, 2015)."""

    name: Literal["adam"] = "adam"
    betas: tuple[Decay, Decay] = (0.9, 0.999)
    """The decays of the moving averages of the gradient and of its square."""
    eps: PositiveFloat = 1e-8
    """A small number that is added to the square root in the denominator."""

    def values(self) -> dict[str, float]:
        values = super().values() | {"beta1": self.betas[0], "beta2": self.betas[1]}
        del values["betas"]
        return values


class AdamW(Adam):
    """Adam with weight decay that bypasses the moments (Loshchilov and Hutter, 2019)."""

    name: Literal["adamw"] = "adamw"  # type: ignore[assignment]
    weight_decay: NonNegativeFloat = 0.01
    """The decoupled weight decay: each step shrinks params by `lr` times this."""

    def values(self) -> dict[str, float]:
        return super().values() | {"decoupled_weight_decay": True}


class RmsProp(FirstOrder):
    """RMSprop, with optional momentum."""

    name: Literal["rmsprop"] = "rmsprop"
    lr: NonNegativeFloat = 1e-2
    """The learning rate."""
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.99
    """The decay of the moving average of the squared gradient."""
    eps: PositiveFloat = 1e-8
    """A small number that is added to the square root in the denominator."""
    momentum: Decay = 0.0
    """The momentum factor. 0 turns momentum off."""


class Adagrad(FirstOrder):
    """Adagrad (Duchi et al., 2011)."""

    name: Literal["adagrad"] = "adagrad"
    lr: NonNegativeFloat = 1e-2
    """The learning rate."""
    lr_decay: NonNegativeFloat = 0.0
    """After n steps the rate is divided by 1 + n times this."""
    initial_accumulator_value: NonNegativeFloat = 0.0
    """The starting value of the sum of squared gradients."""
    eps: PositiveFloat = 1e-10
    """A small number that is added to the square root in the denominator."""


class Torchopt(Settings):
    """One of torchopt's optimisers, stepped and unrolled through its own `init` and `update`.

    A setting that is left out has torchopt's default. In Python, the optimiser may also be any
    torchopt transformation or chain, such as `torchopt.adam(1e-3, eps_root=1e-12)`.
    """

    name: Literal["torchopt"] = "torchopt"
    optimizer: Literal[
        "sgd", "adam", "adamw", "adamax", "radam", "adadelta", "adagrad", "rmsprop"
    ] = "adam"
    """The torchopt function to call."""
    lr: NonNegativeFloat = 1e-3
    """The learning rate."""
    weight_decay: NonNegativeFloat | None = None
    """The weight of an L2 term. In `adamw` it is decoupled, and only unrolling accepts it."""
    momentum: NonNegativeFloat | None = None
    """The momentum of `sgd` and `rmsprop`."""
    betas: tuple[Decay, Decay] | None = None
    """The decays of the two moving averages of `adam`, `adamw`, `adamax` and `radam`."""
    eps: NonNegativeFloat | None = None
    """A small number that is added to the denominator."""
    eps_root: NonNegativeFloat | None = None
    """A small number that `adam` and `adamw` add under the square root. Without it, unrolling
    fails where an entry of the inner gradient is exactly zero."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Any other arguments of the torchopt function, such as `nesterov` or `rho`."""

    @model_validator(mode="after")
    def _check_with_torchopt(self) -> Self:
        for key in self.options.keys() & type(self).model_fields.keys():
            raise ValueError(f"options: give {key} beside `optimizer`, not among the options.")
        self.transformation()
        return self

    def transformation(self) -> Any:
        """Build the torchopt optimiser, without the settings that `as_sgd` applies."""
        from solvers.inner.torchopt_adapter import make_optimizer

        names = ["momentum", "betas", "eps", "eps_root"]
        names += ["weight_decay"] if self.optimizer == "adamw" else []
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return make_optimizer(self.optimizer, given | self.options)

    def as_sgd(self) -> Sgd:
        """Return the rate and the L2 term, which stay outside torchopt so that solvers see them."""
        l2 = 0.0 if self.optimizer == "adamw" else self.weight_decay or 0.0
        return Sgd(lr=self.lr, weight_decay=l2)


class Lbfgs(Settings):
    """L-BFGS with a line search, for an inner loss on one fixed batch. It cannot be unrolled."""

    name: Literal["lbfgs"] = "lbfgs"
    history_size: PositiveInt = 10
    """The number of past steps from which the curvature is estimated."""
    tol: NonNegativeFloat | None = None
    """Stop when a step would move params by less than this fraction of their norm. The default
    depends on the dtype."""


class LineSearch(Settings):
    """An outer optimiser that follows each hypergradient as far as training runs show it helps.

    It suits a few expensive steps, as in tuning a recipe. Each run starts from the problem's
    params.
    """

    name: Literal["line_search"] = "line_search"
    lr: PositiveFloat = 1.4
    """The largest change of one entry in one move, in unconstrained units such as a logarithm."""
    max_runs: PositiveInt = 2
    """The most training runs to try along one gradient. If none helps, up to as many more runs each
    change a single entry."""
    scout: bool = True
    """Make the first outer step a search on shortened runs. This applies if the recipe has
    `settings` and at least 100 steps."""


Optimizer = FirstOrder | Torchopt | Lbfgs
OptimizerSpec = str | Mapping[str, Any] | Optimizer

_OPTIMIZERS: dict[str, type[Optimizer]] = {
    "sgd": Sgd,
    "adam": Adam,
    "adamw": AdamW,
    "rmsprop": RmsProp,
    "adagrad": Adagrad,
    "lbfgs": Lbfgs,
    "torchopt": Torchopt,
}
ALL_OPTIMIZERS: dict[str, type[Optimizer | LineSearch]] = {**_OPTIMIZERS, "line_search": LineSearch}


def resolve_optimizer(spec: OptimizerSpec) -> Optimizer:
    return choose("optimizer", spec, _OPTIMIZERS, aliases={})


def resolve_outer_optimizer(spec: OptimizerSpec | LineSearch) -> Optimizer | LineSearch:
    return choose("optimizer", spec, ALL_OPTIMIZERS, aliases={})
