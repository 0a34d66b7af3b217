"""`Job`, the interface that the commands run, resume and tune."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from threadpoolctl import threadpool_limits

from bilevel.config.experiment import Experiment
from bilevel.config.search import Direction
from bilevel.storage.metrics import Row


class Job(ABC):
    """One seed of an experiment, which advances in small pieces and yields rows of metrics.

    A row's first column is the `progress` at which it was made.
    """

    config_type: ClassVar[type[Experiment]]
    metric: ClassVar[str]
    """The column that says how well a run did."""
    direction: ClassVar[Direction]
    undoes_failed_work: ClassVar[bool] = False
    """Whether the state can still be saved after `advance` has raised an error."""

    @abstractmethod
    def __init__(self, config: Any) -> None: ...

    @property
    @abstractmethod
    def progress(self) -> int:
        """The work done so far, in the unit of the config's `length`."""

    @abstractmethod
    def advance(self) -> list[Row]:
        """Work up to the next point where the state can be saved, and return any new rows."""

    @property
    def diverged(self) -> bool:
        """Whether the solver diverged in the latest advance, which fails a trial."""
        return False

    def close(self) -> None:  # noqa: B027
        """Release the job's resources, such as environments, whether or not it is done."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return the entries to add to `summary.json` at the end."""

    @abstractmethod
    def result(self) -> dict[str, Any]:
        """Return what was learned, as plain containers of tensors for `result.pt`."""


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    """Fix the number of CPU threads, which decides the order of a sum and so its rounding."""
    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count or before)
        try:
            yield
        finally:
            torch.set_num_threads(before)
