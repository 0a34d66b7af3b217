import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import own_tasks
import pytest
from own_study.arms import ArmRun
from own_study.rows import ROWS
from own_study.scores import findings, summarise

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests/fixtures/own-tasks-v1.json"
(CARTPOLE,) = (row for row in ROWS if row.name == "CartPole partial")


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["own_tasks", *map(str, arguments)])
    own_tasks.main()


def test_the_script_trains_what_is_missing_and_keeps_older_results(tmp_path, monkeypatch, capsys):
    short = replace(CARTPOLE, environment=replace(CARTPOLE.environment, steps=200, episodes=2))
    monkeypatch.setattr(own_tasks, "ROWS", [short])
    monkeypatch.setitem(own_tasks.NEEDS, "sb3", "a_module_that_is_absent")
    shutil.copy(RELEASED, tmp_path / "own_tasks.json")
    for trained in (True, False):
        command(monkeypatch, "--out", tmp_path, "--seeds", 1, "--workers", 1)
        assert ("barfi, seed 0" in capsys.readouterr().out) == trained
    (row,) = json.loads((tmp_path / "own_tasks.json").read_text())["rows"]
    assert {"barfi", "no-hypergradient", "replay", "ppo-quarter"} < row["arms"].keys()
    assert (tmp_path / "own_tasks_v1.json").read_text() == RELEASED.read_text()
    assert (tmp_path / "own_tasks.png").exists()


@pytest.mark.parametrize(
    ("path", "figure"),
    [(RELEASED, "-95.01"), (ROOT / "docs/results/barfi/own_tasks.json", "barfi")],
)
def test_results_of_every_version_can_be_shown(path, figure, monkeypatch, capsys):
    command(monkeypatch, "--show", path)
    assert figure in capsys.readouterr().out


@pytest.mark.parametrize(("without", "wins"), [(50, "CartPole partial"), (70, "none")])
def test_scores_run_from_no_training_to_the_best_fixed_weight(without, wins, tmp_path):
    means = {"ppo-primary": 30, "ppo-quarter": 50, "ppo-naive": 5, "barfi": 70, "untrained": 0}
    for arm, mean in (means | {"no-hypergradient": without}).items():
        for seed, noise in enumerate((-1, 1)):
            path = ArmRun(CARTPOLE, arm, seed, tmp_path).path
            path.parent.mkdir(parents=True, exist_ok=True)
            run = {"return": mean + noise, "seconds": 1, "random": 8, "constant": [2, 10 + noise]}
            path.write_text(json.dumps(run))
    row = summarise(CARTPOLE, range(2), tmp_path)
    assert (row["floor"], row["best_fixed"]) == (10, "ppo-quarter")
    assert row["arms"]["barfi"]["score"] == 1.5
    assert row["arms"]["barfi"]["margin"] == pytest.approx(20 / 2**0.5)
    assert findings([row])[3].endswith(wins)
