"""Run independent tasks, such as seeds and trials, on local processes or on Ray."""

import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any, NamedTuple
from unittest import mock

import joblib
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from bilevel.display import notify
from bilevel.extras import require
from bilevel.runs.signals import exit_with, handling

# A new worker imports this module before it can handle signals, so it must not wait for torch.
if TYPE_CHECKING:
    from bilevel.config.experiment import Execution

Task = Callable[[], Any]
Engine = Callable[[Sequence[Task]], Iterator[Any]]
"""Takes picklable functions, and yields each one's result or a `WorkerCrash` as it finishes."""

_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_WORKER_REPLACED = "A worker stopped while some jobs"
"""The start of loky's harmless warning that it replaced a process which had grown by 300 MB."""

_PLAIN_LOGS = {"RAY_DEDUP_LOGS": "0", "RAY_COLOR_PREFIX": "0"}
# Despite its name, the second variable keeps Ray on the loopback address on every system.
_OFFLINE_VARIABLES = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# By default Ray finds its address by routing towards a public DNS server, and reads the variable
# above only on import. Its API server also queries cloud metadata services, even with usage
# statistics off, and that has no public switch.
_OFFLINE_PATCHES = {
    "ray._private.ray_constants.ENABLE_RAY_CLUSTER": False,
    "ray._private.node.Node.start_api_server": lambda *_, **__: None,
}


class WorkerCrash(NamedTuple):
    """Stands for the result of a task whose process ended without one."""

    task: int
    """The index of the task."""
    cause: str = "Its process died, as it does when memory runs out or compiled code crashes."


@contextmanager
def open_engine(run: "Execution", most: int, threads: int) -> Iterator[Engine]:
    """Start an engine for up to `most` tasks at a time, each of which uses `threads` cores."""
    count = min(run.workers or max(joblib.cpu_count() // threads, 1), most)
    if run.engine == "ray" and _start_ray(cores=count * threads):
        engine = _on_ray(run.workers or most, threads)
    else:
        engine = local_workers(count, threads)
    with engine as opened:
        yield opened


@contextmanager
def repeating(function: Callable[[], object], seconds: float) -> Iterator[None]:
    """Call `function` at intervals on another thread, while the block waits for its tasks."""

    def repeat() -> None:
        while not ended.wait(seconds):
            function()

    ended, thread = threading.Event(), threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def local_workers(count: int, threads: int) -> Iterator[Engine]:
    """Run tasks in local processes. On an interrupt, ask each to stop and wait while it saves."""
    if count == 1:
        yield lambda tasks: (task() for task in tasks)
        return
    pool = _Pool(count, threads)
    try:
        with handling(signal.SIGTERM, signal.default_int_handler), warnings.catch_warnings():
            warnings.filterwarnings("ignore", _WORKER_REPLACED)
            yield pool.run
    except KeyboardInterrupt:
        with handling(signal.SIGTERM, signal.SIG_IGN):
            pool.ask_to_stop()
        raise
    finally:
        pool.close()


class _WorkerProcess:
    """One process with its own executor. In a shared executor, one crash fails all tasks."""

    def __init__(self, threads: int) -> None:
        # Without allow_none, this call would fix the start method for this process.
        method = multiprocessing.get_start_method(allow_none=True)
        limits = {f"{name}_NUM_THREADS": str(threads) for name in _THREADS}
        self._pids, announce = multiprocessing.Pipe(duplex=False)
        self.executor = ProcessPoolExecutor(
            1, initializer=_prepare_worker, initargs=(os.getpid(), method, announce), env=limits
        )

    def ask_to_stop(self) -> None:
        """Send SIGTERM to the worker's current process, once only."""
        pid = None
        while self._pids.poll():
            pid = self._pids.recv()
        if pid is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)


class _Pool:
    def __init__(self, count: int, threads: int) -> None:
        self._count, self._threads = count, threads
        self._idle: list[_WorkerProcess] = []
        self._busy: dict[Future[Any], tuple[int, _WorkerProcess]] = {}

    def run(self, tasks: Sequence[Task]) -> Iterator[Any]:
        waiting = list(enumerate(tasks))
        while waiting or self._busy:
            while waiting and len(self._busy) < self._count:
                self._start(*waiting.pop(0))
            future = wait(self._busy, return_when=FIRST_COMPLETED).done.pop()
            index, worker = self._busy.pop(future)
            if isinstance(future.exception(), BrokenProcessPool):
                worker.executor.shutdown()
                # If a signal to the whole job ended the worker, let it interrupt this process too.
                time.sleep(0.2)
                yield WorkerCrash(index)
            else:
                self._idle.append(worker)
                yield future.result()

    def ask_to_stop(self) -> None:
        while running := {f: worker for f, (_, worker) in self._busy.items() if not f.done()}:
            for worker in running.values():
                worker.ask_to_stop()
            wait(running, timeout=0.2)  # and ask again, as a process may still be starting

    def close(self) -> None:
        for _, worker in self._busy.values():
            worker.executor.shutdown(kill_workers=True)
        for worker in self._idle:
            worker.executor.shutdown()

    def _start(self, index: int, task: Task) -> None:
        worker = self._idle.pop() if self._idle else _WorkerProcess(self._threads)
        try:
            self._busy[worker.executor.submit(task)] = index, worker
        except BrokenProcessPool:  # the worker died while idle
            self._start(index, task)


def _prepare_worker(parent: int, start_method: str | None, announce: Connection) -> None:
    # Undo loky's change of the default start method, which a DataLoader's workers use.
    multiprocessing.set_start_method(start_method, force=True)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes Ctrl-C on as SIGTERM
    if os.name == "posix":
        exit_with(parent)
    announce.send(os.getpid())


def _start_ray(cores: int) -> bool:
    """Join RAY_ADDRESS, or start a local Ray. Return false if it cannot stay offline."""
    require("ray", extra="ray")
    address = os.environ.get("RAY_ADDRESS") or "local"
    own = address == "local"
    with ExitStack() as patches:
        patches.enter_context(
            mock.patch.dict(os.environ, _PLAIN_LOGS | (_OFFLINE_VARIABLES if own else {}))
        )
        import ray

        for name, value in _OFFLINE_PATCHES.items():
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
            except RayError:  # the task lost its worker or node, and Ray's retries failed
                result = WorkerCrash(index)
            yield result

    try:
        yield run
    finally:
        ray.shutdown()


def _call(task: Task) -> Any:
    return task()
