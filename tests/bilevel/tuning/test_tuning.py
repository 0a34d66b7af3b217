import contextlib
import json
import queue
import shutil
import sqlite3
from pathlib import Path
from types import SimpleNamespace

import pytest

from bilevel import load_config
from bilevel.runs.engines import WorkerCrash
from bilevel.storage.metrics import read_csv
from bilevel.tuning import study

BOWL = """
import os, signal, torch, bilevel

def make(target=3.0):
    # The inner solution is `hyper`, and Neumann diverges with a step above 2.
    if os.environ.get("INTERRUPT_AT") == repr(target):
        raise KeyboardInterrupt
    return bilevel.Problem(
        lambda w, hyper: (w - hyper) ** 2 / 2, lambda w, hyper: (w - target) ** 2 / 2,
        torch.zeros((), dtype=torch.float64), torch.zeros((), dtype=torch.float64),
        inner_optimizer={"name": "sgd", "lr": 1.0}, inner_steps=1,
    )
"""


@pytest.fixture
def tune(cli, blank_plots):
    Path("bowl.py").write_text(BOWL)

    def search(space, *arguments, out="study", status=0):
        config = {
            "problem": "bowl.py:make",
            "steps": 10,
            "solver": "cg",
            "optimizer": {"name": "sgd", "lr": 0.1},
            "run": {"workers": 1},
            "tune": {"trials": 14, "space": space} if space else None,
        }
        Path("bowl.json").write_text(json.dumps(config))
        output = cli("tune", "bowl.json", "--out", out, *arguments, status=status)
        return output.err if status else read_csv(Path(out, "trials.csv"))

    return search


def test_it_prunes_survives_divergence_and_writes_a_config_that_runs(cli, tune):
    space = {
        "solver.name": ["cg", "neumann"],
        "solver.step": [3.0],
        "optimizer": {"lr": {"low": 0, "high": 1}},
    }
    trials = tune(space, "--trials", 24)
    assert {trial["state"] for trial in trials} == {"complete", "pruned", "failed"}
    for trial in trials:
        diverges = trial["solver.name"] == "neumann"
        assert ("diverged" in trial.get("cause", "")) == ("solver.step" in trial) == diverges
        if trial["state"] == "complete":
            assert trial["score"] == pytest.approx(4.5 * (1 - trial["optimizer.lr"]) ** 18)

    best = min((trial for trial in trials if "score" in trial), key=lambda trial: trial["score"])
    assert 0 < load_config("study/best.toml").optimizer.lr == best["optimizer.lr"] < 1
    assert "holds a study" in cli("run", "study", "--resume", status=1).err
    cli("run", "study/best.toml")
    assert json.loads(Path("runs/study-best/summary.json").read_text())["score"] == best["score"]


def test_an_interrupted_study_ends_like_an_uninterrupted_one(tune, monkeypatch):
    space = {"arguments.target": {"low": 1.0, "high": 5.0}}
    whole = tune(space, "--trials", 18, out="whole")
    with monkeypatch.context() as patch:
        patch.setenv("INTERRUPT_AT", repr(whole[14]["arguments.target"]))
        tune(space, "--trials", 18, status=130)
    assert [row["state"] for row in read_csv(Path("study/trials.csv"))].count("running") == 2
    assert "already holds" in tune(space, status=1)
    assert tune(space, "--trials", 18, "--resume") == whole


def test_workers_share_a_study_through_a_database(tune, tmp_path):
    space = {"optimizer.lr": {"low": 0.01, "high": 1.0}}
    shared = ("--set", f"tune.storage=sqlite:///{tmp_path}/shared.db")
    first = tune(space, *shared, "--trials", 2, out="first")
    second = tune(space, *shared, "--trials", 4, out="second")
    assert second[:2] == first
    assert len({trial["optimizer.lr"] for trial in second}) == 4
    assert len(tune(space, *shared, "--trials", 1, "--set", "steps=5", out="unrelated")) == 1


@pytest.mark.parametrize(
    ("space", "change", "message"),
    [
        (None, "seed=0", "nothing to search"),
        ({"solver.dampng": [0.1]}, "seed=0", "Did you mean 'damping'"),
        ({"solver.step": [0.1]}, "seed=0", "not of the solver 'cg'"),
        ({"optimizer.lr": {"low": -1, "high": 1}}, "seed=0", "tune.space: optimizer.lr"),
        ({"seed": [1]}, "tune.metric=grad_norm", "tune.direction"),
        ({"seed": [1]}, "tune.storage=nowhere", "cannot be opened"),
        ({"optimizer.lr": [1e200]}, "tune.trials=2", "No trial has completed"),
    ],
)
def test_a_mistaken_search_is_explained(tune, space, change, message):
    assert message in tune(space, "--set", change, status=1)


def test_a_study_of_format_version_1_resumes(tune, fixtures):
    shutil.copytree(fixtures / "study-v1", "study")
    stored = read_csv(Path("study/trials.csv"))
    trials = tune({"optimizer.lr": {"low": 0.01, "high": 1.0}}, "--trials", 3, "--resume")
    assert (trials[:2], trials[2]["state"]) == (stored, "complete")


def test_an_error_of_any_length_or_bytes_fails_only_its_trial(tune):
    failing = "    if target < 3:\n        raise ValueError('\\udc80' + 'x' * 200_000)\n"
    Path("bowl.py").write_text(BOWL.replace("    if os", failing + "    if os"))
    trials = tune({"arguments.target": {"low": 1.0, "high": 5.0}}, "--trials", 6)
    assert {trial["state"] for trial in trials} >= {"complete", "failed"}
    assert all("x" * 200_000 in trial["cause"] for trial in trials if trial["state"] == "failed")


def test_a_trial_whose_process_dies_fails_alone(tune, monkeypatch):
    def engine(tasks):
        return [tasks[0](), WorkerCrash(1)]

    monkeypatch.setattr(study, "open_engine", lambda *_: contextlib.nullcontext(engine))
    first, second = tune({"optimizer.lr": {"low": 0.01, "high": 1.0}}, "--trials", 2)
    assert (first["state"], second["state"], second["cause"]) == (
        "complete",
        "failed",
        WorkerCrash(1)[1],
    )


@pytest.mark.parametrize(("resumer", "state"), [("other", "failed"), ("lost", "complete")])
def test_the_trial_of_a_lost_host_fails_unless_it_comes_back(tune, monkeypatch, resumer, state):
    space = {"arguments.target": [2.0]}
    shared = ("--set", "tune.storage=sqlite:///shared.db", "--resume")
    with monkeypatch.context() as patch:
        patch.setenv("INTERRUPT_AT", "2.0")
        tune(space, *shared, "--trials", 1, out="lost", status=130)
    assert tune(space, *shared, "--trials", 2, out="other")[0]["state"] == "running"
    with contextlib.closing(sqlite3.connect("shared.db")) as database, database:
        database.execute("UPDATE trial_heartbeats SET heartbeat = datetime('now', '-1 hour')")
    trial = tune(space, *shared, "--trials", 2, out=resumer)[0]
    assert (trial["state"], "lost" in trial.get("cause", "")) == (state, state == "failed")


def test_a_long_trial_keeps_sending_heartbeats():
    beats = queue.Queue()
    storage = SimpleNamespace(get_heartbeat_interval=lambda: 0.01, record_heartbeat=beats.put)
    with study.heartbeats(storage, [SimpleNamespace(_trial_id=7)]):
        assert [beats.get(timeout=10) for _ in range(3)] == [7, 7, 7]
