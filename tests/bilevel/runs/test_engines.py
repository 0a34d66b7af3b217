import contextlib
import json
import os
import signal
import socket
import statistics
import sys
import time
from pathlib import Path

import psutil
import pytest

from bilevel.config.experiment import Execution
from bilevel.runs import runner
from bilevel.runs.engines import WorkerCrash, local_workers, open_engine
from bilevel.storage.metrics import read_csv

pytestmark = pytest.mark.usefixtures("blank_plots")

SEARCH = (
    *("--set", "tune.space.optimizer.lr={low: 0.01, high: 1.0}"),
    *("--set", "steps=4", "--trials", 14),
)


def contents(folder, pattern):
    files = {path.relative_to(folder): path.read_bytes() for path in Path(folder).glob(pattern)}
    assert files
    return files


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


def test_seeds_are_runs_of_their_own_and_one_failure_spares_the_rest(cli, noisy, uninterrupted):
    arguments = ("--seeds", "0-1,5", "--workers", 1, "--set", "arguments.fail_on_seed=1")
    assert "an unlucky seed" in cli("run", noisy, "--out", "run", *arguments, status=1).err
    assert contents("run/seed-0", "metrics.csv") == contents(uninterrupted, "metrics.csv")

    scores = [read_csv(Path(f"run/seed-{seed}/metrics.csv"))[-1]["outer_loss"] for seed in (0, 5)]
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["score"] == statistics.fmean(scores)
    assert summary["standard_error"] == pytest.approx(abs(scores[0] - scores[1]) / 2)
    assert list(summary["failures"]) == ["1"]

    assert "seeds was" in cli("run", "run", "--resume", "--seeds", "0-1", status=1).err
    assert "seed 6: outer_loss" in cli("run", "run", "--resume", "--seeds=0,1,5,6", status=1).err


@pytest.mark.parametrize("seeds", ["3-1", "a", "1,,2", "0-99999"])
def test_seeds_that_make_no_sense_are_refused(cli, noisy, seeds):
    assert "seeds" in cli("run", noisy, "--seeds", seeds, status=2).err


def test_a_study_does_not_depend_on_the_workers(cli, noisy):
    cli("tune", noisy, *SEARCH, "--out=alone", "--workers=1")
    cli("tune", noisy, *SEARCH, "--out=spread", "--workers=2")
    assert contents("spread", "trials.csv") == contents("alone", "trials.csv")


def test_a_task_whose_process_dies_fails_alone_and_the_process_is_replaced():
    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    with local_workers(2, threads=1) as engine:
        results = list(engine([die, lambda: "survivor", die, lambda: "successor"]))
    assert set(results) == {WorkerCrash(0), "survivor", WorkerCrash(2), "successor"}


def test_a_new_worker_does_not_wait_for_torch():
    with local_workers(2, threads=1) as engine:
        assert list(engine([lambda: "torch" in sys.modules])) == [False]


def test_a_seed_whose_process_dies_fails_alone(cli, noisy, monkeypatch):
    def engine(tasks):
        return [tasks[2](), WorkerCrash(0), tasks[1]()]

    monkeypatch.setattr(runner, "open_engine", lambda *_: contextlib.nullcontext(engine))
    assert "Seed 0: Its process died" in cli("run", noisy, "--seeds", "0-2", status=1).err
    summary = json.loads(Path("runs/noisy/summary.json").read_text())
    assert (list(summary["scores"]), list(summary["failures"])) == (["1", "2"], ["0"])


def test_a_local_ray_gives_the_same_results_on_loopback_with_no_usage_reporter(
    cli, noisy, monkeypatch
):
    seeds = ("run", noisy, "--seeds=0-1")
    cli(*seeds, "--out=alone", "--workers=1")
    with open_engine(Execution(engine="ray", workers=2), most=2, threads=1) as engine:
        import ray

        def one_at_a_time(tasks):  # so that only one worker has to import torch
            return [result for task in tasks for result in engine([task])]

        monkeypatch.setattr(runner, "open_engine", lambda *_: contextlib.nullcontext(one_at_a_time))
        cli(*seeds, "--out=spread")
        pids = list(engine([os.getpid] * 3))
        assert [pid != os.getpid() for pid in pids] == [True] * 3
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
        commands = [child.cmdline() for child in psutil.Process().children()]
    assert any(command[0].endswith("raylet") for command in commands if command)
    assert not any(word.endswith("dashboard.py") for command in commands for word in command[:4])
    assert contents("spread", "seed-*/metrics.csv") == contents("alone", "seed-*/metrics.csv")


def test_joining_a_cluster_does_not_look_for_an_outside_route(monkeypatch):
    from ray._private import services

    joined = []
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:6379")
    monkeypatch.setattr(services, "node_ip_address_from_perspective", lambda _: "outside")
    resolve = services.canonicalize_bootstrap_address
    monkeypatch.setattr("ray.init", lambda address, **_: joined.append(resolve(address)))
    with open_engine(Execution(engine="ray"), most=1, threads=1):
        assert joined == ["127.0.0.1:6379"]


BUSY_WORKERS = """
import os, pathlib, time
from bilevel.runs.engines import local_workers

def work():
    pathlib.Path(f"{os.getpid()}.busy").touch()
    time.sleep(300)

with local_workers(2, threads=1) as engine:
    list(engine([work, work]))
"""


def test_workers_end_with_a_killed_parent(spawn, tmp_path):
    process = spawn(launcher=("-c", BUSY_WORKERS))
    while len(list(tmp_path.glob("*.busy"))) < 2:
        assert process.poll() is None
        time.sleep(0.1)
    workers = psutil.Process(process.pid).children()
    process.send_signal(signal.SIGKILL)
    _, alive = psutil.wait_procs(workers, timeout=60)
    alive = [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE]
    for worker in alive:
        worker.kill()
    assert not alive


def test_torchrun_matches_one_process_on_the_whole_data(cli, spawn, noisy, fixtures):
    arguments = ("run", noisy, "--set", f"problem={fixtures / 'noisy.py'}:make_sharded")
    torchrun = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")
    process = spawn(
        *arguments,
        "--out=shared",
        launcher=(*torchrun, f"--master-port={free_port()}", "-m", "bilevel"),
        RES_OPTIONS="attempts:0",  # or PyTorch asks a name server what 127.0.0.1 is called
        GLOO_SOCKET_IFNAME=next(name for name in psutil.net_if_addrs() if name.startswith("lo")),
    )
    cli(*arguments, "--out=alone")
    output, _ = process.communicate()
    assert process.returncode == 0, output
    assert output.count("steps 10/10") == 1

    shared, alone = (read_csv(Path(out, "metrics.csv")) for out in ("shared", "alone"))
    for metric in ("outer_loss", "grad_norm"):
        assert [r[metric] for r in shared] == pytest.approx([r[metric] for r in alone], rel=1e-8)
    assert "2 process" in cli("run", "shared", "--resume", status=1).err


def test_torchrun_is_refused_for_seeds(cli, noisy, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "torchrun" in cli("run", noisy, "--seeds", "0-1", status=1).err


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
