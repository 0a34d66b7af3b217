import json
import sys
from dataclasses import replace

import paper_results
import pytest
from rl_study import paper_cases
from rl_study import runs as rl_runs
from rl_study.runs import PaperCase

import rl_tasks

QUICK = {"warmup_episodes": 4, "fresh_episodes": 2}


def case(**changes):
    return PaperCase(
        "gridworld-partial", range(2), settings=QUICK | changes, episodes=8, label="barfi"
    )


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


def test_runs_that_the_first_release_kept_are_found():
    keys = [PaperCase("gridworld-aligned", [0], m).key for m in ("barfi", "actor-critic-naive")]
    assert [key[-10:] for key in keys] == ["5e303bbc28", "addbd56c84"]


def test_a_run_that_is_cut_short_continues_from_its_last_save(tmp_path, monkeypatch):
    one, advance, seen = replace(case(), seeds=[0]), rl_tasks.Training.advance, []

    def interrupted_once(training):
        seen.append(training.progress)
        if seen == [0, 2, 4, 6]:
            raise KeyboardInterrupt
        return advance(training)

    rl_runs.run_missing([one], tmp_path / "whole", workers=1)
    monkeypatch.setattr(rl_runs, "SAVE_SECONDS", 0)
    monkeypatch.setattr(rl_tasks.Training, "advance", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        rl_runs.run_missing([one], tmp_path, workers=1)
    rl_runs.run_missing([one], tmp_path, workers=1)
    assert seen == [0, 2, 4, 6, 6]
    assert one.finished(tmp_path) == one.finished(tmp_path / "whole")


def test_the_script_writes_its_summary_and_plots(tmp_path, monkeypatch):
    groups = dict.fromkeys(paper_cases.GROUPS, list)
    groups |= dict.fromkeys(("paper", "targets"), lambda: [case()])
    monkeypatch.setattr(paper_cases, "GROUPS", groups)
    monkeypatch.setattr(sys, "argv", ["paper_results", "--out", str(tmp_path), "--workers", "1"])
    paper_results.main()
    (row,) = json.loads((tmp_path / "summary.json").read_text())["groups"]["paper"]
    assert list(row["by_seed"]) == ["0", "1"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"learning_curves", "gridworld_maps"}


@pytest.mark.parametrize(
    ("mean", "side"), [(468, "level with"), (467, "BELOW"), (499, "level with"), (508, "above")]
)
def test_a_cell_is_compared_at_two_standard_errors_and_its_collapses_are_counted(mean, side):
    row = {"task": "cartpole-aligned", "label": "barfi", "mean": mean, "error": 10}
    verdict = paper_results.against_paper(row | {"by_seed": {"0": 9.4, "1": 60, "2": 500}})
    assert verdict == f"{side} the published 487.2; 1 collapsed"
