"""Signs of life for the trials of a shared study, so that those of a lost host can be failed.

Optuna sends them itself only from `Study.optimize`, and trials here are asked for and told.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import optuna
import sqlalchemy

INTERVAL = 60
GRACE = 300
"""Seconds of silence after which a trial counts as lost."""
LOST = "Its worker was lost: the study heard nothing more from it."


@contextmanager
def beating(storage: optuna.storages.RDBStorage, trials: Sequence[optuna.Trial]) -> Iterator[None]:
    """Does nothing for a storage without a heartbeat."""
    if (interval := storage.get_heartbeat_interval()) is None:
        yield
        return

    def beat() -> None:
        for trial in trials:
            storage.record_heartbeat(trial._trial_id)

    def keep_beating() -> None:
        while not ended.wait(interval):
            # The database may be back before the grace is over.
            with suppress(sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError):
                beat()

    ended, thread = threading.Event(), threading.Thread(target=keep_beating)
    beat()
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
