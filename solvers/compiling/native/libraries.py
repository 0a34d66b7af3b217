"""C source to a loaded library, through a cache on disk.

A library is named by its whole source, its compiler and the processor, so it cannot be stale.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch

from solvers.compiling.graph import UncompilableError

MOST_FILES = 1000
"""The most files in the cache. The least recently used are removed first."""

_FLAGS = ("-O2", "-shared", "-fPIC", "-w", "-fno-math-errno", "-fno-trapping-math", "-fwrapv")


def load(source: str, *flags: str, threads: int = 1) -> ctypes.CDLL:
    command = [*_compiler(), *_FLAGS, *_for_this_machine(threads), *flags]
    stamp = os.stat(command[0])
    identity = source, command, stamp.st_size, stamp.st_mtime_ns, _processor(), torch.__version__
    name = _digest(repr(identity).encode())
    if (folder := _own_folder()) is None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private:
            return ctypes.CDLL(str(_build(command, source, Path(private), name)))
    for path in folder.glob(f"{name}-*.so"):
        with contextlib.suppress(OSError):  # another process may be clearing the cache
            if path.stem == f"{name}-{_digest(path.read_bytes())}":  # a torn file could crash
                path.touch()
                return ctypes.CDLL(str(path))
    library = ctypes.CDLL(str(_build(command, source, folder, name)))
    with contextlib.suppress(OSError):
        files = sorted(folder.glob(f"{'?' * 32}-*.so"), key=lambda path: path.stat().st_mtime)
        for path in files[:-MOST_FILES]:
            path.unlink()
    return library


def _own_folder() -> Path | None:
    """Return the cache folder, or `None` if another user could write code into it."""
    try:
        cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        root = Path(os.environ.get("BILEVEL_CACHE_DIR") or Path(cache, "bilevel"))
        folder = (root.expanduser() / "compiled").resolve()
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        own, above = folder.stat(), [parent.stat() for parent in folder.parents]
    except (OSError, RuntimeError):
        return None
    # Whoever can rename a folder above could put another in its place. The sticky bit forbids it.
    exposed = any(
        info.st_uid not in (0, os.getuid()) or info.st_mode & 0o1002 == 0o002 for info in above
    )
    is_own = own.st_uid == os.getuid() and not own.st_mode & 0o022 and not exposed
    return folder if is_own and os.access(folder, os.W_OK) else None


def _build(command: list[str], source: str, folder: Path, name: str) -> Path:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, "library.so")
        command = [*command, "-x", "c", "-", "-o", str(built), "-lm"]
        done = subprocess.run(command, input=source.encode(), capture_output=True)
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines() or ["no message"]
            complaint = next((line for line in lines if "error" in line), lines[0])
            raise UncompilableError(f"{Path(command[0]).name} failed: {complaint}")
        return built.replace(folder / f"{name}-{_digest(built.read_bytes())}.so")


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for name in chosen[:1] or ["gcc", "cc", "clang"]:
        if os.name == "posix" and (path := shutil.which(name)):
            return [path, *chosen[1:]]
    raise UncompilableError("no C compiler was found. Install gcc or clang, or name one in CC")


def _for_this_machine(threads: int) -> list[str]:
    # With gcc the threads are torch's own. clang would start a second pool, or has none.
    is_gcc = platform.system() == "Linux" and "clang" not in Path(_compiler()[0]).resolve().name
    flags = ["-fopenmp" if threads > 1 and is_gcc else "-fopenmp-simd"]
    if platform.machine() != "x86_64":
        return flags
    return [*flags, "-march=native", "-mprefer-vector-width=512", *["-DVECTOR_MATH"] * _has_mvec()]


@functools.cache
def _has_mvec() -> bool:
    """Whether glibc has vector forms of all the functions that loops use, as it does from 2.35."""
    try:
        return hasattr(ctypes.CDLL("libmvec.so.1"), "_ZGVbN4v_tanhf")
    except OSError:
        return False


@functools.cache
def _processor() -> str:
    """Identify the processor, since machines that share a home folder may differ in it."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            features = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        features = platform.node()
    return f"{platform.machine()} {platform.libc_ver()} {features}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
