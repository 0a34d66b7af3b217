"""The config of the `bilevel` command, and `load_config`."""

import math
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
ChosenOuterOptimizer = Annotated[
    SerializeAsAny[Optimizer | LineSearch], BeforeValidator(resolve_outer_optimizer)
]


def _hyper_values(given: Any) -> Any:
    """Read `hyper` as a number or nested lists of numbers, or a table of them by dotted name."""
    if isinstance(given, Mapping):
        return {name: _numbers(value, f"{name}: ") for name, value in flatten(given).items()}
    return _numbers(given, "")


def _numbers(value: Any, where: str) -> Any:
    if isinstance(value, list | tuple):
        return [_numbers(entry, where) for entry in value]
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{where}give a finite number or a list of them, not {value!r}.")
    return number


HyperValues = Annotated[dict[str, Any] | list[Any] | float, BeforeValidator(_hyper_values)]


class Config(Experiment):
    """A validated experiment. Every key may be left out, though the commands need `problem`."""

    code_key: ClassVar[str] = "problem"

    problem: str | None = None
    """The function that returns the `Problem`: `file.py:function` or `package.module:function`."""
    steps: PositiveInt = 100
    """The number of outer steps."""
    device: str | None = None
    """The PyTorch device to move `params`, `hyper` and each batch to. Tensors that a loss closes
    over are not moved. GPUs are untested."""
    solver: ChosenSolver = resolve_solver("auto")
    """The hypergradient solver: a name, or a table with `name`."""
    optimizer: ChosenOuterOptimizer = resolve_optimizer({"name": "adam", "lr": 0.05})
    """The outer optimiser: a name, or a table with `name`."""
    inner_optimizer: ChosenOptimizer | None = None
    """The inner optimiser, in place of the problem's: a name, or a table with `name`."""
    inner_steps: NonNegativeInt | None = None
    """The number of inner steps in each outer step, in place of the problem's."""
    hyper: HyperValues | None = None
    """Starting values for `hyper` in natural units, in place of the problem's. Give a number or a
    list for each dotted name. If `hyper` is one tensor, give the number or list directly."""
    group_lr: dict[str, NonNegativeFloat] = Field(default_factory=dict)
    """Outer learning rates for parts of `hyper`, by dotted prefix."""
    warm_start: bool | Literal["auto"] = "auto"
    """Whether each inner solve starts where the last one ended. `auto` means true, except under
    `line_search` and for a recipe with a scheduler or `settings`."""
    clip_grad_norm: PositiveFloat | None = None
    """A longer hypergradient is scaled down to this norm."""

    def identity(self) -> Table:
        # Runs and studies older than "auto" stored true, and must still match the default.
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
