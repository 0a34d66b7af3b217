"""Run independent tasks on local processes, through joblib, or on Ray."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest import mock

import joblib

from bilevel.config.experiment import Execution
from bilevel.extras import require

Engine = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]
"""Takes picklable functions and yields their results, in the order they finish."""

_PLAIN_LOGS = {"RAY_DEDUP_LOGS": "0", "RAY_COLOR_PREFIX": "0"}
# Despite its name, the second variable keeps Ray on the loopback address on every system.
_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def open_engine(run: Execution, most: int, threads: int) -> AbstractContextManager[Engine]:
    """An engine for up to `most` tasks at a time, each of which uses `threads` cores."""
    local_workers = min(run.workers or max(joblib.cpu_count() // threads, 1), most)
    if run.engine == "ray":
        return _ray(run.workers or most, threads, cores=local_workers * threads)
    return _local(local_workers)


@contextmanager
def _local(workers: int) -> Iterator[Engine]:
    tether = {"initializer": _exit_with, "initargs": (os.getpid(),)} if os.name == "posix" else {}
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1, **tether)
    yield lambda tasks: parallel(joblib.delayed(task)() for task in tasks)


def _exit_with(parent: int) -> None:
    """A worker that outlived a killed command would keep its folder locked against --resume."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _ray(workers: int, threads: int, cores: int) -> Iterator[Engine]:
    require("ray", extra="ray")
    address = os.environ.get("RAY_ADDRESS") or "local"
    own = address == "local"
    options: dict[str, Any] = {"num_cpus": cores, "include_dashboard": False} if own else {}
    # Left alone, Ray finds its address by routing towards a public DNS server, and starts a process
    # that asks the clouds' metadata services where it is, even with usage statistics off.
    with (
        mock.patch.dict(os.environ, _PLAIN_LOGS | (_PRIVATE if own else {})),
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        mock.patch("ray._private.node.Node.start_api_server"),
    ):
        import ray

        ray.init(address, logging_level=logging.ERROR, **options)
    remote = ray.remote(num_cpus=threads)(_call)

    def run(tasks: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        waiting = list(tasks)
        running: list[Any] = []
        while waiting or running:
            while waiting and len(running) < workers:
                running.append(remote.remote(waiting.pop(0)))
            (finished,), running = ray.wait(running)
            yield ray.get(finished)

    try:
        yield run
    finally:
        ray.shutdown()


def _call(task: Callable[[], Any]) -> Any:
    return task()
