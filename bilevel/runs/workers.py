"""Local processes that fail one by one. In a shared pool, one death would end every task."""

import multiprocessing
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from bilevel.runs.stopping import exit_with, handling

Task = Callable[[], Any]
Engine = Callable[[Sequence[Task]], Iterator[Any]]
"""Takes picklable functions, and yields their results or a `Death`, in the order they finish."""

_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_REPLACED = "A worker stopped while some jobs"
"""What loky says when, between two tasks, it replaces a process that has grown by 300 MB."""


class Death(NamedTuple):
    """Stands for the result of a task whose process ended without one."""

    task: int
    """Its index."""
    cause: str = "Its process died, as it does when memory runs out or compiled code crashes."


@contextmanager
def local_workers(count: int, threads: int) -> Iterator[Engine]:
    """When interrupted, it asks each worker to stop, and waits for it to save."""
    if count == 1:
        yield lambda tasks: (task() for task in tasks)
        return
    pool = _Pool(count, threads)
    try:
        with handling(signal.SIGTERM, signal.default_int_handler), warnings.catch_warnings():
            warnings.filterwarnings("ignore", _REPLACED)
            yield pool.run
    except KeyboardInterrupt:
        with handling(signal.SIGTERM, signal.SIG_IGN):
            pool.ask_to_stop()
        raise
    finally:
        pool.close()


class _Worker:
    def __init__(self, threads: int) -> None:
        # Asked without allow_none, Python would fix the start method for this process.
        method = multiprocessing.get_start_method(allow_none=True)
        limits = {f"{name}_NUM_THREADS": str(threads) for name in _THREADS}
        self._pids, announce = multiprocessing.Pipe(duplex=False)
        self.executor = ProcessPoolExecutor(
            1, initializer=_prepare, initargs=(os.getpid(), method, announce), env=limits
        )

    def ask_to_stop(self) -> None:
        """Signal its latest process, unless that has been done."""
        pid = None
        while self._pids.poll():
            pid = self._pids.recv()
        if pid is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)


class _Pool:
    def __init__(self, count: int, threads: int) -> None:
        self._count, self._threads = count, threads
        self._idle: list[_Worker] = []
        self._busy: dict[Future[Any], tuple[int, _Worker]] = {}

    def run(self, tasks: Sequence[Task]) -> Iterator[Any]:
        waiting = list(enumerate(tasks))
        while waiting or self._busy:
            while waiting and len(self._busy) < self._count:
                self._start(*waiting.pop(0))
            future = wait(self._busy, return_when=FIRST_COMPLETED).done.pop()
            index, worker = self._busy.pop(future)
            if isinstance(future.exception(), BrokenProcessPool):
                worker.executor.shutdown()
                time.sleep(0.2)  # a signal to the whole job, which is no failure, may be on its way
                yield Death(index)
            else:
                self._idle.append(worker)
                yield future.result()

    def ask_to_stop(self) -> None:
        while running := {f: worker for f, (_, worker) in self._busy.items() if not f.done()}:
            for worker in running.values():
                worker.ask_to_stop()
            wait(running, timeout=0.2)  # a process may yet be starting

    def close(self) -> None:
        for _, worker in self._busy.values():
            worker.executor.shutdown(kill_workers=True)
        for worker in self._idle:
            worker.executor.shutdown()

    def _start(self, index: int, task: Task) -> None:
        worker = self._idle.pop() if self._idle else _Worker(self._threads)
        try:
            self._busy[worker.executor.submit(task)] = index, worker
        except BrokenProcessPool:  # it died while idle
            self._start(index, task)


def _prepare(parent: int, start_method: str | None, announce: Connection) -> None:
    # A DataLoader starts its workers by the default method, which loky has made its own.
    multiprocessing.set_start_method(start_method, force=True)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command passes it on as SIGTERM
    if os.name == "posix":
        exit_with(parent)
    announce.send(os.getpid())
