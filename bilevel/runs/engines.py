"""Run independent tasks on local processes or on Ray."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import joblib

from bilevel.config.experiment import Execution
from bilevel.display import notify
from bilevel.extras import require
from bilevel.runs.workers import Death, Engine, Task, local_workers

_PLAIN_LOGS = {"RAY_DEDUP_LOGS": "0", "RAY_COLOR_PREFIX": "0"}
# Despite its name, the second variable keeps Ray on the loopback address on every system.
_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# Left alone, Ray finds its address by routing towards a public DNS server, and starts a process
# that asks the clouds' metadata services where it is, even with usage statistics off. It has no
# public switch for the second, and reads the one for the first only when it is imported.
_KEEP_TO_ITSELF = {
    "ray._private.ray_constants.ENABLE_RAY_CLUSTER": False,
    "ray._private.node.Node.start_api_server": lambda *_, **__: None,
}


@contextmanager
def open_engine(run: Execution, most: int, threads: int) -> Iterator[Engine]:
    """An engine for up to `most` tasks at a time, each of which uses `threads` cores."""
    count = min(run.workers or max(joblib.cpu_count() // threads, 1), most)
    if run.engine == "ray" and _start_ray(cores=count * threads):
        engine = _on_ray(run.workers or most, threads)
    else:
        engine = local_workers(count, threads)
    with engine as opened:
        yield opened


def _start_ray(cores: int) -> bool:
    """Join the cluster, or else start a private Ray, if this version of it can be kept private."""
    require("ray", extra="ray")
    address = os.environ.get("RAY_ADDRESS") or "local"
    own = address == "local"
    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(os.environ, _PLAIN_LOGS | (_PRIVATE if own else {})))
        import ray

        for name, value in _KEEP_TO_ITSELF.items():
            try:
                patches.enter_context(mock.patch(name, value))
            except (AttributeError, ImportError):
                if own:
                    notify(
                        f"Ray {ray.__version__} cannot be kept off the network, so local processes "
                        "run instead, with the same results. To use Ray, set RAY_ADDRESS."
                    )
                    return False
        options: dict[str, Any] = {"num_cpus": cores, "include_dashboard": False} if own else {}
        ray.init(address, logging_level=logging.ERROR, **options)
    return True


@contextmanager
def _on_ray(workers: int, threads: int) -> Iterator[Engine]:
    import ray
    from ray.exceptions import RayError, RayTaskError

    remote = ray.remote(num_cpus=threads)(_call)

    def run(tasks: Sequence[Task]) -> Iterator[Any]:
        waiting = list(enumerate(tasks))
        running: dict[Any, int] = {}
        while waiting or running:
            while waiting and len(running) < workers:
                index, task = waiting.pop(0)
                running[remote.remote(task)] = index
            (finished,), _ = ray.wait(list(running))
            index = running.pop(finished)
            try:
                result = ray.get(finished)
            except RayTaskError:
                raise
            except RayError:  # its worker or node was lost, in Ray's retries too
                result = Death(index)
            yield result

    try:
        yield run
    finally:
        ray.shutdown()


def _call(task: Task) -> Any:
    return task()
