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
    """Yield an event that Ctrl-C and SIGTERM set. A second Ctrl-C stops at once.

    A second SIGTERM does not, because a job scheduler and the parent may each send one.
    """
    stop, interrupts = threading.Event(), []

    def request(number: int, _: object) -> None:
        if number == signal.SIGINT:
            interrupts.append(number)
        if len(interrupts) > 1:
            raise KeyboardInterrupt
        if hasattr(signal, "SIGCHLD") and not stop.is_set():
            # When a loader's worker dies, torch's handler raises, which could interrupt a save.
            handlers.enter_context(handling(signal.SIGCHLD, signal.SIG_DFL))
        stop.set()

    with ExitStack() as handlers:
        handlers.enter_context(handling(signal.SIGINT, request))
        handlers.enter_context(handling(signal.SIGTERM, request))
        yield stop


@contextmanager
def children_outliving_sigterm() -> Iterator[None]:
    """Make processes that `multiprocessing` forks in this block obey only their parent's SIGTERM.

    A job scheduler signals every process, but the current step needs its loaders and environments.
    """
    active = threading.Event()
    if hasattr(signal, "sigwaitinfo"):
        multiprocessing.util.register_after_fork(active, _obey_only_the_parent)
    active.set()
    try:
        yield
    finally:
        active.clear()


def _obey_only_the_parent(active: threading.Event) -> None:
    def wait(parent: int) -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent and os.getppid() == parent:
            pass
        os._exit(0)

    if active.is_set():
        # Block the signal, since a loader's worker would replace a handler with its own.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=wait, args=(os.getppid(),), daemon=True).start()
        exit_with(os.getppid())


def exit_with(parent: int) -> None:
    """End this process when `parent` ends, or it would keep the run folder locked."""

    def watch() -> None:
        while os.getppid() == parent:
            threading.Event().wait(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def handling(
    number: int, handler: Callable[[int, Any], object] | signal.Handlers
) -> Iterator[None]:
    """Install a signal handler for the block, if this is the main thread as Python requires."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
