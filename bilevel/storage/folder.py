"""A run's folder: one writer at a time, and never one run over another."""

import importlib.metadata
import json
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import filelock

from bilevel.config.experiment import Experiment
from bilevel.config.tables import as_toml
from bilevel.display import notify
from bilevel.storage.files import write_json, write_text
from solvers.errors import BilevelError

VERSION = 1
CONFIG, SUMMARY = "config.toml", "summary.json"
_ORIGIN = "run.json"
_RESULTS = ("metrics.csv", "checkpoint*.pt", "result.pt", "study.db", "trials.csv", "best.toml")
_PACKAGES = ("bilevel", "torch", "torchopt", "numpy", "optuna", "gymnasium", "mujoco", "numba")

Kind = Literal["run", "study"]


@contextmanager
def claim(
    folder: Path, config: Experiment, resume: bool, kind: Kind = "run"
) -> Iterator[Callable[[], None]]:
    """Hold the folder for this process, and record the config and the versions in it.

    The operating system holds the lock, so it goes with the process however that ends.
    What it yields puts the earlier records back.
    """
    if folder.exists() and not folder.is_dir():
        raise BilevelError(f"{folder} is a file. Give a folder as --out.")
    if _holds(folder, CONFIG, SUMMARY, *_RESULTS) and not (folder / _ORIGIN).exists():
        raise BilevelError(f"{folder} holds files that are not a run's. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=1)
    except filelock.Timeout:
        raise BilevelError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    with lock:
        origin = _origin(config, kind)
        # A run that failed in its first step has nothing to lose, and is simply started again.
        if _holds(folder, *_RESULTS, "seed-*/metrics.csv"):
            if not resume:
                raise BilevelError(
                    f"{folder} already holds a run. Continue it with --resume, "
                    "or choose another --out."
                )
            origin["versions"] = _first_versions(folder, origin)
            _require_same_settings(folder, config, kind)
        records = (folder / name for name in (_ORIGIN, CONFIG))
        earlier = {path: path.read_bytes() for path in records if path.exists()}

        def put_back() -> None:
            for path, content in earlier.items():
                write_text(path, content.decode(errors="replace"))

        write_json(folder / _ORIGIN, origin)
        write_text(folder / CONFIG, as_toml(config.table()))
        yield put_back


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_json(folder / SUMMARY, {"version": VERSION, **summary})


def _holds(folder: Path, *patterns: str) -> bool:
    return any(path.stat().st_size for pattern in patterns for path in folder.glob(pattern))


def _origin(config: Experiment, kind: Kind) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "platform": platform.platform(terse=True)}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    seeds = {"seeds": config.seeds} if config.seeds else {"seed": config.seed}
    return {"version": VERSION, "kind": kind, **seeds, "versions": versions}


def _first_versions(folder: Path, now: dict[str, Any]) -> dict[str, str]:
    """The versions that started the run, once it is clear that this command can continue it."""
    try:
        then = json.loads((folder / _ORIGIN).read_bytes())
    except ValueError as error:
        raise BilevelError(f"{folder / _ORIGIN} is damaged: {error}.") from None
    if then.get("version") != VERSION:
        raise BilevelError(f"{folder} has format version {then.get('version')}. Upgrade bilevel.")
    if then["kind"] != now["kind"]:
        raise BilevelError(f"{folder} holds a {then['kind']}, not a {now['kind']}. Give an --out.")
    if changed := [key for key, old in then["versions"].items() if now["versions"].get(key) != old]:
        notify(f"The run began with another {', '.join(changed)}, so its rounding may now differ.")
    return then["versions"]


def _require_same_settings(folder: Path, config: Experiment, kind: Kind) -> None:
    stored = type(config).load(folder / CONFIG)
    old, new = stored.identity(), config.identity()
    if kind == "run":  # which may grow longer, and gain seeds
        length = config.length_key
        if length in old:
            old[length] = max(old[length], new[length])
        if stored.seeds and set(stored.seeds) <= set(config.seeds or ()):
            old["seeds"] = new["seeds"]
    changes = [
        f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        for key in old | new
        if repr(old.get(key)) != repr(new.get(key))  # so that NaN equals NaN
    ]
    if changes:
        raise BilevelError(
            f"The run in {folder} has other settings: {'; '.join(changes)}. To continue it as it "
            "was, give the folder in place of the config. For a new run, choose another --out."
        )
