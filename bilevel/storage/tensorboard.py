"""Write a run's metrics as TensorBoard events."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bilevel.extras import require
from bilevel.storage.metrics import Row, numeric, position


@contextmanager
def event_writer(folder: Path, rows: list[Row], wanted: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that logs whatever has been added to `rows`."""
    if not wanted:
        yield lambda: None
        return
    require("tensorboard", extra="tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    # Events are written afresh, because those of a killed run stop short of its checkpoint or
    # go past it.
    for stale in (folder / "tensorboard").glob("events.out.tfevents.*"):
        stale.unlink()
    logged = 0

    def log() -> None:
        nonlocal logged
        for index in range(logged, len(rows)):
            for name, value in numeric(rows[index]).items():
                writer.add_scalar(name, value, position(rows[index]))
        logged = len(rows)

    with SummaryWriter(str(folder / "tensorboard")) as writer:
        log()
        yield log
