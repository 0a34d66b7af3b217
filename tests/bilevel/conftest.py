import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from bilevel.commands.main import main


@pytest.fixture(scope="session")
def noisy(fixtures):
    return fixtures / "noisy.toml"


@pytest.fixture(autouse=True)
def checkout_on_the_path_of_subprocesses(monkeypatch, pytestconfig):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, from an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop, torch.random.fork_rng():
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def blank_plots(monkeypatch):
    """Drawing takes most of a short run's time. The plot's file is still written."""
    monkeypatch.setattr("bilevel.storage.plots._draw_runs", lambda *_: None)
    monkeypatch.setattr("bilevel.storage.plots._draw_studies", lambda *_: None)


@pytest.fixture
def spawn(tmp_path):
    """Start the command as a process of its own, with some more environment variables."""
    started = []

    def start(*arguments, launcher=("-m", "bilevel"), **variables):
        command = [sys.executable, *launcher, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        # In a session of its own, a signal to its process group reaches nothing else.
        place = {"cwd": tmp_path, "env": os.environ | variables, "start_new_session": True}
        started.append(subprocess.Popen(command, **place, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture(scope="session")
def uninterrupted(noisy, tmp_path_factory):
    """The folder of a run of the noisy problem that nothing disturbed."""
    folder = tmp_path_factory.mktemp("uninterrupted")
    with pytest.raises(SystemExit) as stop:
        main(["run", str(noisy), "--out", str(folder)])
    assert stop.value.code == 0
    return folder
