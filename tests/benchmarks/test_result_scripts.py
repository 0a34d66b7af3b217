import json
import sys

import paper_results
import pytest
from rl_study import paper_cases
from rl_study import runs as rl_runs
from rl_study.runs import Case

QUICK = {"warmup_episodes": 4, "fresh_episodes": 2}


def case(**changes):
    return Case("gridworld-partial", range(2), settings=QUICK | changes, episodes=8, label="barfi")


def test_finished_runs_are_kept_and_damaged_ones_are_run_again(tmp_path, capsys):
    rl_runs.run_missing([case()], tmp_path, workers=1)
    before = rl_runs.summarise(case(), tmp_path)
    case().path(tmp_path, 1).write_text('{"return": [1')
    capsys.readouterr()
    rl_runs.run_missing([case()], tmp_path, workers=1)
    assert [line.split(":")[0] for line in capsys.readouterr().out.split("\n") if line] == [
        "gridworld-partial, barfi, seed 1"
    ]
    assert rl_runs.summarise(case(), tmp_path) == before
    assert case(policy_lr=0.5).finished(tmp_path) == {}


def test_the_script_writes_its_summary_and_plots(tmp_path, monkeypatch):
    groups = dict.fromkeys(paper_cases.GROUPS, list) | {"targets": lambda: [case()]}
    monkeypatch.setattr(paper_cases, "GROUPS", groups)
    monkeypatch.setattr(sys, "argv", ["paper_results", "--out", str(tmp_path), "--workers", "1"])
    paper_results.main()
    (row,) = json.loads((tmp_path / "summary.json").read_text())["groups"]["targets"]
    assert (list(row["by_seed"]), row["verdict"]) == (["0", "1"], "MISSES 90")
    pictures = {path.stem for path in tmp_path.glob("*.png")}
    assert pictures == {"learning_curves", "learned", "gridworld_maps"}


@pytest.mark.parametrize(("worst", "verdict"), [(450, "meets 490"), (399, "MISSES 490")])
def test_one_bad_cartpole_seed_misses_the_target(worst, verdict):
    row = {"task": "cartpole-aligned", "label": "barfi", "mean": 495, "failures": {}}
    assert paper_results.against_target(row | {"by_seed": {"0": worst}}, []) == verdict
