"""Compiled code on disk is never stale, torn or somebody else's."""

import os
import subprocess

import pytest
import torch

from solvers.compiling.graph import UncompilableError
from solvers.compiling.native import libraries

SOURCE = "int answer(void) { return 1; }"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BILEVEL_CACHE_DIR", str(tmp_path / "a cache"))
    return tmp_path / "a cache" / "compiled"


@pytest.fixture
def builds(monkeypatch):
    calls, run = [], subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: calls.append(a) or run(*a, **k))
    return calls


def test_only_the_same_source_processor_and_torch_get_the_stored_code(folder, builds, monkeypatch):
    assert [libraries.load(SOURCE).answer() for _ in range(2)] == [1, 1]
    assert len(builds) == 1
    assert libraries.load(SOURCE.replace("1", "2")).answer() == 2
    monkeypatch.setattr(torch, "__version__", "9.0")
    libraries.load(SOURCE)
    monkeypatch.setattr(libraries, "_processor", lambda: "another")
    libraries.load(SOURCE)
    assert len(builds) == len(list(folder.iterdir())) == 4
    assert folder.stat().st_mode & 0o777 == 0o700


def test_a_torn_file_is_built_again(folder, builds):
    libraries.load(SOURCE)
    (path,) = folder.iterdir()
    half = path.read_bytes()[:4000]
    path.unlink()
    path.write_bytes(half)
    assert libraries.load(SOURCE).answer() == 1
    assert len(builds) == 2


@pytest.mark.parametrize("fault", ["writable", "under a writable one", "foreign", "a file"])
def test_a_folder_that_is_not_the_users_alone_is_not_used(folder, builds, monkeypatch, fault):
    libraries.load(SOURCE)
    if fault == "foreign":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    elif fault == "a file":
        monkeypatch.setenv("BILEVEL_CACHE_DIR", str(next(folder.iterdir())))
    else:
        (folder if fault == "writable" else folder.parent).chmod(0o777)
    assert libraries.load(SOURCE).answer() == 1
    assert (len(builds), len(list(folder.iterdir()))) == (2, 1)


def test_the_oldest_files_make_way(folder, builds, monkeypatch):
    monkeypatch.setattr(libraries, "MOST_FILES", 1)
    libraries.load(SOURCE)
    os.utime(next(folder.iterdir()), (0, 0))
    (folder / "mine.so").touch()
    for _ in range(2):
        libraries.load(SOURCE + " ")
    assert (len(builds), len(list(folder.iterdir()))) == (2, 2)


def test_a_compilers_complaint_is_passed_on(folder):
    with pytest.raises(UncompilableError, match=r"failed: .*error"):
        libraries.load("not C")
    assert list(folder.iterdir()) == []
