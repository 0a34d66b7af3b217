"""Turn errors and warnings into short messages for the command line."""

import errno
import os
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bilevel.display import notify
from solvers.errors import BilevelError

_ROOT = Path(__file__).parents[2]
_LIBRARIES = (
    "<",
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts")),
    *(f"{_ROOT / package}{os.sep}" for package in ("bilevel", "rl_tasks", "solvers")),
)


def describe(error: BaseException) -> str:
    """Describe an error without its traceback, as text that any file or database can store."""
    return _describe(error).encode(errors="backslashreplace").decode().replace("\0", "\\0")


def _describe(error: BaseException) -> str:
    if os.environ.get("BILEVEL_TRACEBACK"):
        return "".join(traceback.format_exception(error))
    if isinstance(error, BilevelError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"Could not write {error.filename or 'to the run folder'}: {error.strerror}. "
            "Make room, then continue with --resume."
        )
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(_LIBRARIES) and "site-packages" not in frame.filename:
            cause = f"{frame.filename}, line {frame.lineno}, in {frame.name}: {cause}"
            break
    else:
        if isinstance(error, OSError) and error.filename:
            return f"{error.filename}: {error.strerror}."
    return f"{cause}\nSet BILEVEL_TRACEBACK=1 to see where it came from."


def shortened(cause: str, most: int = 2000) -> str:
    """Cut the middle out of a long message, to show it on a terminal."""
    return cause if len(cause) <= most else f"{cause[: most // 2]} … {cause[-most // 2 :]}"


@contextmanager
def plain_warnings(label: str = "") -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: notify(f"{label}Warning: {message}")
        yield
