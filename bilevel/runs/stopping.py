"""Ctrl-C and SIGTERM as requests to stop, so that no half-done step is saved."""

import multiprocessing.util
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Only a second Ctrl-C stops at once. SIGTERM may come twice, from a scheduler and a parent."""
    stop, interrupts = threading.Event(), []

    def request(number: int, _: object) -> None:
        if number == signal.SIGINT:
            interrupts.append(number)
        if len(interrupts) > 1:
            raise KeyboardInterrupt
        if hasattr(signal, "SIGCHLD") and not stop.is_set():
            # Torch's handler raises wherever we are when a loader's worker dies, even in a save.
            handlers.enter_context(handling(signal.SIGCHLD, signal.SIG_DFL))
        stop.set()

    with ExitStack() as handlers:
        handlers.enter_context(handling(signal.SIGINT, request))
        handlers.enter_context(handling(signal.SIGTERM, request))
        yield stop


@contextmanager
def children_outliving_sigterm() -> Iterator[None]:
    """A scheduler signals every process, but the step in hand needs its loaders and environments.

    So the processes that `multiprocessing` forks meanwhile heed only their parent's SIGTERM.
    """
    active = threading.Event()
    if hasattr(signal, "sigwaitinfo"):
        multiprocessing.util.register_after_fork(active, _heed_only_the_parent)
    active.set()
    try:
        yield
    finally:
        active.clear()


def _heed_only_the_parent(active: threading.Event) -> None:
    def wait(parent: int) -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent and os.getppid() == parent:
            pass
        os._exit(0)

    if active.is_set():
        # Blocked and not handled, since a loader's worker installs a handler of its own.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=wait, args=(os.getppid(),), daemon=True).start()
        exit_with(os.getppid())


def exit_with(parent: int) -> None:
    """A process that outlived a killed command would keep its folder locked against --resume."""

    def watch() -> None:
        while os.getppid() == parent:
            threading.Event().wait(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def handling(
    number: int, handler: Callable[[int, Any], object] | signal.Handlers
) -> Iterator[None]:
    """Does nothing outside the main thread, where Python allows no handlers."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
