"""The last two checkpoints of a run. Loading one runs no code."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from bilevel.display import notify
from bilevel.storage.files import replacing
from solvers.errors import BilevelError

VERSION = 1
LATEST, PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"


def save_tensors(path: Path, content: Mapping[str, Any], keep_old_as: Path | None = None) -> None:
    with replacing(path, keep_old_as) as file:
        try:
            torch.save({"version": VERSION, **content}, file)
        except RuntimeError as error:
            # Torch's own error hides the OSError, such as a full disk, that made the write fail.
            raise error.__context__ or error from None


def save_checkpoint(folder: Path, content: Mapping[str, Any]) -> None:
    # A damaged latest checkpoint must not replace the intact one before it.
    keep = folder / PREVIOUS if _is_intact(folder / LATEST) else None
    save_tensors(folder / LATEST, content, keep_old_as=keep)


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """Load the newest intact checkpoint. Return `None` if the run has not saved any."""
    paths = [folder / name for name in (LATEST, PREVIOUS) if (folder / name).exists()]
    for path in paths:
        content = _read(path)
        if content is None:
            continue
        if path != paths[0]:
            notify(f"{paths[0]} is damaged. Using the previous checkpoint, {path.name}.")
        if content["version"] != VERSION:
            raise BilevelError(
                f"{path} has format version {content['version']}, and this release reads "
                f"version {VERSION}. Upgrade bilevel."
            )
        return content
    if paths:
        raise BilevelError(
            f"Every checkpoint in {folder} is damaged or holds more than plain data: "
            f"{', '.join(path.name for path in paths)}. Restore one from a copy, or delete them "
            "and --resume will start from the beginning."
        )
    return None


def _read(path: Path) -> dict[str, Any] | None:
    if not _is_intact(path):
        return None
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a foreign file can fail in any way
        return None
    return content if isinstance(content, dict) and "version" in content else None


def _is_intact(path: Path) -> bool:
    """Verify the archive's checksums, which torch.load does not."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except PermissionError:
        raise
    except Exception:  # a damaged archive can fail in any way
        return False
