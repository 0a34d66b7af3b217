"""Loaders with workers, a scheduler's signal, and devices under torchrun."""

import json
import os
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch

from bilevel import ConfigError
from bilevel.config.experiment import Execution
from bilevel.runs import ranks
from bilevel.runs.engines import local_workers, open_engine
from bilevel.runs.signals import stop_requests
from bilevel.storage.metrics import read_csv
from bilevel.trainer import Trainer

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and signals process groups"),
    pytest.mark.usefixtures("blank_plots"),
]


@pytest.fixture
def loading(cli, fixtures):
    config = {"problem": f"{fixtures / 'loading.py'}:make", "steps": 5, "solver": "unrolled"}
    Path("loading.json").write_text(json.dumps({**config, "threads": 1}))
    return "loading.json"


def saved_steps(folder):
    return len(torch.load(Path(folder, "checkpoint.pt"), weights_only=True)["states"][0]["history"])


@pytest.mark.parametrize(
    ("seeds", "run"), [((), "run"), (("--seeds", "0-1", "--workers", 2), "run/seed-0")]
)
def test_sigterm_to_the_whole_group_saves_the_current_step(cli, spawn, loading, seeds, run):
    command = ("run", loading, "--out", "run", *seeds)
    process = spawn(*command, SIGTERM_GROUP_AT="0 20", TESTS_GROUP=str(os.getpgid(0)))
    output, _ = process.communicate()
    assert (process.returncode, "Traceback" in output) == (130, False), output
    assert 1 < saved_steps(run) == len(read_csv(Path(run, "metrics.csv"))) < 5

    cli("run", run, "--resume")
    cli("run", loading, "--out", "whole")
    assert Path(run, "metrics.csv").read_bytes() == Path("whole/metrics.csv").read_bytes()


def test_a_step_that_the_signal_breaks_loses_no_other(cli, noisy, monkeypatch):
    def step(trainer):
        if len(trainer.history) == 3:
            signal.raise_signal(signal.SIGTERM)
            raise RuntimeError("DataLoader worker (pid 1) exited unexpectedly")
        return whole_step(trainer)

    whole_step = Trainer.step
    monkeypatch.setattr(Trainer, "step", step)
    cli("run", noisy, "--out", "run", status=130)
    assert saved_steps("run") == 3


@pytest.mark.parametrize("address", [None, "127.0.0.1:6379"])
def test_a_ray_without_its_private_names_is_joined_but_never_started(monkeypatch, capsys, address):
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(ray, "init", init := mock.Mock())
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    monkeypatch.setenv("RAY_ADDRESS", address or "")
    with open_engine(Execution(engine="ray"), most=1, threads=1) as engine:
        assert [call.args for call in init.call_args_list] == ([(address,)] if address else [])
        if not address:
            assert list(engine([os.getpid])) == [os.getpid()]
            assert "local processes" in capsys.readouterr().err


@pytest.fixture
def third_rank(monkeypatch):
    """Joins as local rank 2 of a machine with so many GPUs, and gives the backend and device."""
    for name, value in {"RANK": "6", "WORLD_SIZE": "8", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(name, value)

    def join(device, gpus):
        backends, devices = [], []
        monkeypatch.setattr(torch.distributed, "init_process_group", backends.append)
        monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
        monkeypatch.setattr(torch.accelerator, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.accelerator, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
        monkeypatch.setattr(torch.accelerator, "set_device_index", devices.append)
        with ranks.process_group(device):
            return *backends, *devices

    return join


@pytest.mark.parametrize(
    ("device", "gpus", "chosen"),
    [
        (None, 0, ("gloo",)),
        ("cpu", 4, ("gloo",)),
        (None, 2, ("gloo",)),
        (None, 4, ("cpu:gloo,cuda:nccl", 2)),
        ("cuda", 4, ("cpu:gloo,cuda:nccl", 2)),
        ("cuda", 1, ("cpu:gloo,cuda:nccl", 0)),
        ("cuda:3", 4, ("cpu:gloo,cuda:nccl", 3)),
    ],
)
def test_a_rank_takes_its_own_device_and_that_devices_backend(third_rank, device, gpus, chosen):
    assert third_rank(device, gpus) == chosen


def test_more_ranks_than_devices_are_refused(third_rank):
    with pytest.raises(ConfigError, match=r"cuda:2.*nproc-per-node"):
        third_rank("cuda", 2)


@pytest.mark.filterwarnings("error")
def test_a_worker_that_was_replaced_for_its_size_is_still_asked_to_stop(tmp_path):
    def grow():
        sys.ballast = b"x" * 320_000_000
        time.sleep(1.1)  # loky measures a worker's memory once a second at most
        return os.getpid()

    def wait_for_the_request():
        with stop_requests() as stop:
            os.kill(os.getppid(), signal.SIGTERM)
            (tmp_path / "heard").write_text(f"{stop.wait(10)} {os.getpid() != first}")

    def work():
        nonlocal first
        with local_workers(2, threads=1) as engine:
            list(engine([int]))
            (first,) = engine([grow])
            list(engine([wait_for_the_request]))

    first = None
    with pytest.raises(KeyboardInterrupt):
        work()
    assert (tmp_path / "heard").read_text() == "True True"
