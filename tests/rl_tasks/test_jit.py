import importlib
import sys

import pytest

CALLEE = "from rl_tasks.jit import jit\n@jit()\ndef inner():\n    return {}\n"
CALLER = """
from rl_tasks.jit import jit
from callee import inner
@jit()
def outer():
    return inner()
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(CALLER)

    def load(value):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        for name in ("caller", "callee"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("caller").outer

    return load


def test_the_cache_is_used_until_a_called_functions_file_changes(load):
    assert load(1)() == 1
    again = load(1)
    assert (again(), sum(again.stats.cache_hits.values())) == (1, 1)
    assert load(2)() == 2


def test_it_runs_where_no_cache_can_be_written(load, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    outer = load(3)
    assert (outer(), outer.stats.cache_path) == (3, None)
