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
    """BatchLoss evenly on a logarithmic scale."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low: {self.low} must be below high, which is {self.high}.")
        if self.log and self.low <= 0:
            raise ValueError(f"low: a logarithmic range must start above 0, not at {self.low}.")
        return self


class Search(Settings):
    """The `[tune]` table."""

    trials: PositiveInt = 20
    """Trials in the whole study, counting those of earlier calls and of other workers."""
    batch: PositiveInt = 4
    """Trials proposed together, and so the most that can run at once."""
    metric: str | None = None
    """The column of `metrics.csv` to optimise. `outer_loss` or `return` when left out."""
    direction: Direction | None = None
    """Needed with a `metric` other than the default."""
    prune: bool = True
    """Stop a trial that is doing worse than the median of the earlier ones."""
    storage: str | None = None
    """The URL of a database to share the study through. In the run folder when left out."""
    space: Annotated[dict[str, Range | Choices], Field(min_length=1)]
    """A range or a list of choices for each dotted key."""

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
