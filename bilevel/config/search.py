"""The `[tune]` table: what Optuna searches, and for how long."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from bilevel.config.tables import flatten
from solvers.errors import ConfigError
from solvers.settings import Settings

Direction = Literal["minimize", "maximize"]
Choices = tuple[bool | int | float | str | None, ...]


class Range(Settings):
    """The numbers from `low` to `high`, both included."""

    low: int | float
    """The smallest value."""
    high: int | float
    """The largest value."""
    log: bool = False
    """Whether to sample evenly on a logarithmic scale."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low: {self.low} must be below high, which is {self.high}.")
        if self.log and self.low <= 0:
            raise ValueError(f"low: a logarithmic range must start above 0, not at {self.low}.")
        return self


class Search(Settings):
    """The `[tune]` table, which describes an Optuna study."""

    trials: PositiveInt = 20
    """The number of trials in the study, including those of earlier calls and other workers."""
    batch: PositiveInt = 4
    """The number of trials that are proposed together. No more than these can run at once."""
    metric: str | None = None
    """The column of `metrics.csv` to optimise. The default is `outer_loss` or `return`."""
    direction: Direction | None = None
    """Whether to minimise or maximise `metric`. It is required unless `metric` is the default."""
    prune: bool = True
    """Whether to stop a trial early if it is doing worse than the median of earlier trials."""
    storage: str | None = None
    """The URL of a database that several machines share. The default is a file in the folder."""
    space: Annotated[dict[str, Range | Choices], Field(min_length=1)]
    """The settings to search: a range or a list of choices for each dotted key."""

    @field_validator("space", mode="before")
    @classmethod
    def _by_dotted_key(cls, space: Any) -> Any:
        if not isinstance(space, Mapping):
            return space
        flat = flatten(space, is_leaf=lambda table: "low" in table or "high" in table)
        return {key: _dimension(key, values) for key, values in flat.items()}


def _dimension(key: str, values: Any) -> Range | Choices:
    if isinstance(values, Mapping):
        try:
            return Range(**values)
        except ConfigError as error:
            raise ValueError(f"{key}.{str(error).splitlines()[0]}") from None
    listed = isinstance(values, list | tuple) and len(values) > 0
    if listed and all(isinstance(value, int | float | str | None) for value in values):
        return tuple(values)
    raise ValueError(
        f"{key}: give a range with `low` and `high`, or a list of numbers or names, not {values!r}."
    )
