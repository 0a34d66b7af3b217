"""The lock and the checks that keep one run from overwriting another run's folder."""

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
_PROVENANCE = "run.json"
_RESULTS = ("metrics.csv", "checkpoint*.pt", "result.pt", "study.db", "trials.csv", "best.toml")
_PACKAGES = ("bilevel", "torch", "torchopt", "numpy", "optuna", "gymnasium", "mujoco", "numba")

FolderKind = Literal["run", "study"]


@contextmanager
def locked_folder(
    folder: Path, config: Experiment, resume: bool, kind: FolderKind = "run"
) -> Iterator[Callable[[], None]]:
    """Lock the folder, check that this config may use it, and record the config and versions.

    The operating system releases the lock however the process ends. The yielded function restores
    the folder's earlier config and versions.
    """
    if folder.exists() and not folder.is_dir():
        raise BilevelError(f"{folder} is a file. Give a folder as --out.")
    if _holds(folder, CONFIG, SUMMARY, *_RESULTS) and not (folder / _PROVENANCE).exists():
        raise BilevelError(f"{folder} holds files that are not a run's. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=1)
    except filelock.Timeout:
        raise BilevelError(
            f"Another process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    with lock:
        provenance = _provenance(config, kind)
        # A run that failed in its first step has nothing to lose, and is simply started again.
        if _holds(folder, *_RESULTS, "seed-*/metrics.csv"):
            if not resume:
                raise BilevelError(
                    f"{folder} already holds a run. Continue it with --resume, "
                    "or choose another --out."
                )
            provenance["versions"] = _first_versions(folder, provenance)
            _require_same_settings(folder, config, kind)
        records = (folder / name for name in (_PROVENANCE, CONFIG))
        earlier = {path: path.read_bytes() for path in records if path.exists()}

        def put_back() -> None:
            for path, content in earlier.items():
                write_text(path, content.decode(errors="replace"))

        write_json(folder / _PROVENANCE, provenance)
        write_text(folder / CONFIG, as_toml(config.table()))
        yield put_back


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_json(folder / SUMMARY, {"version": VERSION, **summary})


def _holds(folder: Path, *patterns: str) -> bool:
    """Whether a file that is not empty matches any of the patterns."""
    return any(path.stat().st_size for pattern in patterns for path in folder.glob(pattern))


def _provenance(config: Experiment, kind: FolderKind) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "platform": platform.platform(terse=True)}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    seeds = {"seeds": config.seeds} if config.seeds else {"seed": config.seed}
    return {"version": VERSION, "kind": kind, **seeds, "versions": versions}


def _first_versions(folder: Path, now: dict[str, Any]) -> dict[str, str]:
    """Check that this command can continue the run, and return the versions that started it."""
    try:
        then = json.loads((folder / _PROVENANCE).read_bytes())
    except ValueError as error:
        raise BilevelError(f"{folder / _PROVENANCE} is damaged: {error}.") from None
    if then.get("version") != VERSION:
        raise BilevelError(f"{folder} has format version {then.get('version')}. Upgrade bilevel.")
    if then["kind"] != now["kind"]:
        raise BilevelError(f"{folder} holds a {then['kind']}, not a {now['kind']}. Give an --out.")
    if changed := [key for key, old in then["versions"].items() if now["versions"].get(key) != old]:
        notify(f"The run began with another {', '.join(changed)}, so its rounding may now differ.")
    return then["versions"]


def _require_same_settings(folder: Path, config: Experiment, kind: FolderKind) -> None:
    stored = type(config).load(folder / CONFIG)
    old, new = stored.identity(), config.identity()
    if kind == "run":  # a resumed run may be longer, and have more seeds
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
