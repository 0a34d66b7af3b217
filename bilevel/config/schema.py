"""The config of the `bilevel` command, and `load_config`."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SerializeAsAny,
    field_validator,
)

from bilevel.config.experiment import Experiment, Source
from bilevel.config.hyper import by_part
from bilevel.config.tables import Table, flatten
from solvers.base import Solver
from solvers.inner.optimizers import (
    LineSearch,
    Optimizer,
    resolve_optimizer,
    resolve_outer_optimizer,
)
from solvers.registry import resolve_solver

ChosenSolver = Annotated[SerializeAsAny[Solver], BeforeValidator(resolve_solver)]
ChosenOptimizer = Annotated[SerializeAsAny[Optimizer], BeforeValidator(resolve_optimizer)]
OuterOptimizer = Annotated[
    SerializeAsAny[Optimizer | LineSearch], BeforeValidator(resolve_outer_optimizer)
]


class Config(Experiment):
    """A validated experiment. Every key may be left out, though the commands need `problem`."""

    code_key: ClassVar[str] = "problem"

    problem: str | None = None
    """The function that returns the `Problem`: `file.py:function` or `package.module:function`."""
    steps: PositiveInt = 100
    """Outer steps."""
    device: str | None = None
    """Moves `params`, `hyper` and each batch to this PyTorch device, but not tensors that a loss
    closes over. GPUs are untested."""
    solver: ChosenSolver = resolve_solver("auto")
    """The hypergradient solver: a name, or a table with `name`."""
    optimizer: OuterOptimizer = resolve_optimizer({"name": "adam", "lr": 0.05})
    """The outer optimiser: a name, or a table with `name`."""
    inner_optimizer: ChosenOptimizer | None = None
    """Replaces the problem's own."""
    inner_steps: NonNegativeInt | None = None
    """Replaces the problem's own."""
    hyper: Annotated[dict[str, Any] | list[Any] | float, BeforeValidator(by_part)] | None = None
    """Starting values in natural units, in place of the problem's own: a number or a list for each
    dotted name, or for all of a `hyper` that is one tensor."""
    group_lr: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """Outer learning rates for parts of `hyper`, by dotted prefix."""
    warm_start: bool | Literal["auto"] = "auto"
    """Start each inner solve where the last one ended. `auto` does, except under `line_search`
    and for a recipe with a scheduler or `settings`."""
    clip_grad_norm: PositiveFloat | None = None
    """Scale a longer hypergradient down to this norm."""

    def identity(self) -> Table:
        # Runs and studies from before `auto` were stored with true, which it means for them.
        return super().identity() | {"warm_start": bool(self.warm_start)}

    @field_validator("group_lr", mode="before")
    @classmethod
    def _by_dotted_key(cls, rates: Any) -> Any:
        return flatten(rates) if isinstance(rates, Mapping) else rates

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str | None) -> str | None:
        try:
            return device and str(torch.device(device.lower()))
        except RuntimeError:
            raise ValueError(f"{device!r} is not a device, such as cpu, cuda or cuda:1.") from None


def load_config(source: Source) -> Config:
    """Read and validate a TOML, YAML or JSON file, or a mapping. No code that it names is run.

    Raises `ConfigError`, which names the file, the key and the cause.
    """
    return Config.load(source)
