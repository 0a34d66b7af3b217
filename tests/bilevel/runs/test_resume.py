import json
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch

from bilevel import load_config
from bilevel.storage.folder import locked_folder
from bilevel.storage.metrics import read_csv

pytestmark = pytest.mark.usefixtures("blank_plots")

RUN = Path("run")
EVERY_STEP = ("--set", "run.checkpoint_seconds=0")


def steps_in_checkpoint(path):
    return len(json.loads(torch.load(path, weights_only=True)["rows"]))


@pytest.fixture
def finish(cli, uninterrupted):
    """Resume, and check that the run ends exactly as the uninterrupted one did."""

    def resume():
        output = cli("run", RUN, "--resume", "--set", "steps=10")
        assert (RUN / "metrics.csv").read_bytes() == (uninterrupted / "metrics.csv").read_bytes()
        results = [torch.load(f / "result.pt", weights_only=True) for f in (RUN, uninterrupted)]
        torch.testing.assert_close(*results, rtol=0, atol=0)
        return output

    return resume


@pytest.fixture
def begun(cli, noisy):
    cli("run", noisy, "--out", RUN, "--set", "steps=4", *EVERY_STEP)


def test_after_kill_9_rows_past_the_checkpoint_are_not_doubled(begun, spawn, finish):
    process = spawn("run", RUN, "--resume", "--set", "steps=10", "--set",
                    "run.checkpoint_seconds=1000", SIGNAL_AT_STEP="SIGKILL 4")  # fmt: skip
    assert process.wait() == -signal.SIGKILL
    assert len(read_csv(RUN / "metrics.csv")) == 7
    assert steps_in_checkpoint(RUN / "checkpoint.pt") == 4
    assert not (RUN / "summary.json").exists()
    assert "steps 4/10" not in finish().err


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_request_to_stop_saves_the_current_step(cli, noisy, finish, monkeypatch, name):
    handler = signal.getsignal(signal.Signals[name])
    with monkeypatch.context() as patch:
        patch.setenv("SIGNAL_AT_STEP", f"{name} 3")
        assert "--resume" in cli("run", noisy, "--out", RUN, status=130).err
    assert steps_in_checkpoint(RUN / "checkpoint.pt") == 3
    assert signal.getsignal(signal.Signals[name]) is handler
    finish()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["checkpoint.pt", "metrics.csv", "metrics.png"])
def test_a_full_disk_loses_nothing(begun, cli, finish, name):
    (RUN / f".{name}.draft").symlink_to("/dev/full")
    error = cli("run", RUN, "--resume", "--set", "steps=10", status=1).err
    assert f"Could not write {RUN / name}: No space left on device" in error
    assert steps_in_checkpoint(RUN / "checkpoint.pt") >= 4
    finish()


def test_a_half_written_row_is_dropped(begun, finish):
    with (RUN / "metrics.csv").open("a") as file:
        file.write("5,0.12")
    assert len(read_csv(RUN / "metrics.csv")) == 4
    finish()


def flip_a_bit_of_a_number(raw):
    place = raw.index(b'"outer_loss": ') + 18
    return raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :]


@pytest.mark.parametrize("damage", [lambda raw: raw[: len(raw) // 2], flip_a_bit_of_a_number])
def test_a_damaged_checkpoint_is_reported_and_the_previous_one_used(begun, finish, damage):
    latest = RUN / "checkpoint.pt"
    latest.write_bytes(damage(latest.read_bytes()))
    messages = finish().err
    assert "checkpoint.pt is damaged" in messages
    assert "steps 4/10" in messages
    assert "steps 3/10" not in messages


def test_loading_a_checkpoint_runs_no_code_and_with_none_intact_nothing_is_lost(begun, cli):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    torch.save({"version": 1, "states": Trap()}, RUN / "checkpoint.pt")
    (RUN / "checkpoint.previous.pt").write_bytes(b"")
    assert "Every checkpoint" in cli("run", RUN, "--resume", status=1).err
    assert not Path("sprung").exists()
    assert len(read_csv(RUN / "metrics.csv")) == 4


def test_a_checkpoint_from_a_later_release_is_refused(begun, cli):
    torch.save({"version": 2}, RUN / "checkpoint.pt")
    before = {path: path.read_bytes() for path in RUN.iterdir()}
    assert "version 2" in cli("run", RUN, "--resume", "--set", "steps=9", status=1).err
    assert {path: path.read_bytes() for path in RUN.iterdir()} == before


def test_a_run_is_not_overwritten_or_continued_with_other_settings(begun, cli, noisy):
    before = {path: path.read_bytes() for path in RUN.iterdir()}
    assert "already holds a run" in cli("run", noisy, "--out", RUN, status=1).err
    changed = cli("run", RUN, "--resume", "--set", "solver.max_iter=3", status=1)
    assert "solver.max_iter was 2 and is now 3" in changed.err
    assert "steps was 4" in cli("run", RUN, "--resume", "--set", "steps=3", status=1).err
    assert {path: path.read_bytes() for path in RUN.iterdir()} == before


def test_the_users_own_files_are_not_overwritten(cli, noisy):
    Path("config.toml").write_text("# mine")
    assert "not a run's" in cli("run", noisy, "--out", ".", "--resume", status=1).err
    assert Path("config.toml").read_text() == "# mine"


def test_resuming_warns_that_a_generator_starts_again(cli):
    Path("stream.py").write_text(
        "import itertools, torch, bilevel\n"
        "loss = lambda w, hyper, batch: (w - hyper * batch) ** 2\n"
        "make = lambda: bilevel.Problem(\n"
        "    loss, loss, torch.zeros(()), torch.ones(()), itertools.count(), [1], 'sgd', 1)"
    )
    Path("stream.yaml").write_text("problem: stream.py:make\nsteps: 1")
    assert "generator" not in cli("run", "stream.yaml").err
    longer = cli("run", "stream.yaml", "--resume", "--set", "steps=3")
    assert longer.err.count("is a generator") == longer.err.count("inner_data is a generator") == 1


def test_a_folder_has_one_writer(cli, noisy):
    with locked_folder(RUN, load_config(noisy), resume=False):
        assert "Another process" in cli("run", RUN, "--resume", status=1).err


def test_a_run_that_failed_in_its_first_step_is_not_in_the_way(cli, noisy):
    cli("run", noisy, "--set", "inner_optimizer={name: sgd, lr: 1e300}", status=1)
    assert Path("runs/noisy/config.toml").exists()
    cli("run", noisy, "--set", "steps=1")


def test_a_folder_of_format_version_1_resumes(cli, noisy, fixtures, uninterrupted):
    shutil.copytree(fixtures / "run-v1", RUN)
    stored = read_csv(RUN / "metrics.csv")
    assert "steps 4/10" not in cli("run", noisy, "--out", RUN, "--resume").err
    rows = read_csv(RUN / "metrics.csv")
    assert rows[:4] == stored
    expected = read_csv(uninterrupted / "metrics.csv")
    assert [row["decay"] for row in rows] == pytest.approx([row["decay"] for row in expected])
