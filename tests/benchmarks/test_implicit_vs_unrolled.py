import importlib
import json
import multiprocessing
import sys
from dataclasses import replace
from pathlib import Path

import implicit_vs_unrolled
import matplotlib.image
import numpy as np
import pytest
import typer
from cost_study import accuracy, cases, headline, returns
from cost_study.recording import agreement, recorded
from cost_study.results import Results
from cost_study.study import Study
from typer.testing import CliRunner

import bilevel

TASK = "gridworld-misaligned"
PUBLISHED = Path(__file__).parents[2] / "docs" / "results" / "implicit_vs_unrolled.json"

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "implicit-vs-unrolled-v1.json"
COST_PLOTS = {"implicit_vs_unrolled.png", "memory_and_time.png"}

FAULTY_SOLVER = """
import os, torch, bilevel

class Faulty(bilevel.LinearSolver):
    name: str

    def solve(self, curvature, rhs, memory):
        if self.name == "dies":
            os._exit(137)
        if self.name == "greedy":
            torch.empty(2**60, dtype=torch.uint8)
        raise ValueError("no [/luck]")
"""


def command(*arguments):
    app = typer.Typer()
    app.command()(implicit_vs_unrolled.main)
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.fixture(scope="module", autouse=True)
def forked_workers():
    """A spawned worker spends seconds on imports."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.platform == "linux":
            patch.setattr("cost_study.study._PROCESSES", multiprocessing.get_context("fork"))
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, forked_workers):
    recorded(TASK)  # so that workers inherit the recording and Numba's code
    out = tmp_path_factory.mktemp("benchmark")
    (out / "config.toml").write_text('[solver]\nname = "cg"\nmax_iter = 50\n')
    options = ["--tasks", TASK, "--solvers", "neumann:1,Unrolled", "--config", out / "config.toml"]
    result = command("--quick", "--repeats=2", "--out", out, *options)
    assert result.exit_code == 0, result.output
    return out, result.output, json.loads((out / "results.json").read_text())


def column(finished, solver, key):
    return [row[key] for row in finished[2]["rows"] if row["solver"] == solver]


def test_it_prints_a_table_and_writes_the_results_and_plots(finished):
    out, printed, results = finished
    assert {"torch", "gymnasium"} <= results["machine"]["versions"].keys()
    for solver in ("neumann", "unrolled", "cg"):
        assert column(finished, solver, "inner_steps") == [1, 4, 16]
        assert solver in printed
    for row in results["rows"]:
        assert row["task"] == TASK
        assert row["seconds"] >= row["inner_seconds"] + row["hypergradient_seconds"] > 0
    for plot in ("implicit_vs_unrolled.png", "memory_and_time.png"):
        assert matplotlib.image.imread(out / plot).std() > 0.05


@pytest.mark.parametrize(
    ("path", "more"), [(VERSION_1, set()), (PUBLISHED, {"solver_error.png", "solver_returns.png"})]
)
def test_results_are_redrawn_without_measuring(tmp_path, path, more):
    assert command("--redraw", path, "--out", tmp_path).exit_code == 0
    assert {path.name for path in tmp_path.iterdir()} == COST_PLOTS | more


def test_the_headline_has_one_task_and_one_solver_of_each_kind():
    def chosen(rows):
        return [{(r["task"], r["label"]) for r in line} for line in headline.choose_lines(rows)]

    rows, task = json.loads(VERSION_1.read_text())["rows"], "halfcheetah-4x"
    assert chosen(rows) == [{(task, "unrolled")}, {(task, "cg")}]
    assert chosen([row for row in rows if row["solver"] == "neumann"]) == [{(task, "neumann:1")}]
    assert chosen([row | {"error": "killed"} for row in rows]) == []
    labels = [line[0]["label"] for line in headline.choose_lines(Results.read(PUBLISHED).rows)]
    assert labels == ["unrolled", "unrolled:checkpoint", "cg"]


def test_the_format_is_that_of_the_published_results(finished):
    published, results = json.loads(PUBLISHED.read_text()), finished[2]
    assert results["version"] == published["version"]
    assert results.keys() == published.keys()
    assert results["rows"][0].keys() == published["rows"][0].keys()


def test_a_budget_and_a_config_reach_their_solvers(finished):
    assert column(finished, "neumann", "hvps") == [1, 1, 1]
    assert column(finished, "unrolled", "hvps") == [1, 4, 16]
    assert column(finished, "cg", "settings")[0]["max_iter"] == 50


def test_only_the_unrolled_peak_grows_and_the_next_case_does_not_inherit_it(finished):
    unrolled, cg = (column(finished, solver, "peak_bytes") for solver in ("unrolled", "cg"))
    assert unrolled[-1] > 3 * unrolled[0]
    assert unrolled[-1] > 2 * cg[-1]


def test_only_unrolling_gives_the_derivative_of_the_steps(finished):
    assert max(column(finished, "unrolled", "path_error")) < 0.05
    assert min(column(finished, "cg", "path_error")) > 0.05


@pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")
def test_ppo_and_the_checkpointed_unroll_can_be_measured():
    (solver,) = implicit_vs_unrolled._solvers(["unrolled:checkpoint"], None).values()
    case = cases.CostCase("cartpole-misaligned:ppo", solver, inner_steps=2)
    found = cases.inspect(case)
    assert found["settings"]["checkpoint"]
    assert agreement(found["gradient"], cases.path_reference(case))[1] < 0.05


@pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")
def test_the_torchopt_row_takes_the_same_steps_as_the_built_in_optimizer():
    (solver,) = implicit_vs_unrolled._solvers(["unrolled:torchopt"], None).values()
    case = cases.CostCase("cartpole-misaligned:ppo", solver, inner_steps=2, through_torchopt=True)
    assert cases._problem(case).inner_optimizer["name"] == "torchopt"
    reference = cases.path_reference(replace(case, through_torchopt=False))
    assert agreement(cases.inspect(case)["gradient"], reference)[1] < 1e-3


@pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")
def test_the_solvers_differ_and_approach_a_reference_that_differences_confirm():
    found = accuracy.measure("cartpole-misaligned:ppo", budgets=(2, 64), hidden=4)
    errors = {(row["label"], row["budget"]): row["error"] for row in found["rows"]}
    assert found["reference_error"] < 1e-5
    assert errors["cg", 64] < 1e-5 < errors["neumann", 64] < errors["neumann", 2]
    assert errors["unrolled, momentum", 64] < errors["unrolled, momentum", 2] / 3


def test_the_long_part_continues_where_it_stopped(tmp_path, monkeypatch):
    contest = replace(returns.CONTESTS["cartpole-misaligned"], seconds=0.1)
    monkeypatch.setattr(returns, "CONTESTS", {contest.task: contest})
    monkeypatch.setattr(returns, "SOLVERS", {"cg": "cg"})
    monkeypatch.setattr(returns, "EPISODES", 1)
    saved, draw = [], Results.draw
    for seeds in (1, 2):
        monkeypatch.setattr(implicit_vs_unrolled, "LONG_SEEDS", seeds)
        monkeypatch.setattr(Results, "draw", draw if seeds == 2 else lambda results, out: [])
        result = command("--long", "--out", tmp_path)
        saved.append(json.loads((tmp_path / "long.json").read_text())["returns"])
    assert "seed 1 of" not in result.output
    assert [saved[1][0], saved[1][1]["seed"]] == [*saved[0], 1]
    assert len(saved[0][0]["returns"]) == returns.STAGES
    assert (tmp_path / "solver_returns.png").exists()


def test_a_gradient_of_zero_does_not_look_good():
    zero, one = np.zeros(2), np.array([0.0, 1.0])
    assert agreement(zero, one) == (0, 1)
    assert agreement(zero, zero) == (None, None)


@pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")
@pytest.mark.parametrize("solver", sorted(bilevel.registered_solvers().keys() - {"saba"}))
def test_every_registered_solver_can_be_measured(solver):
    (spec,) = implicit_vs_unrolled._solvers([solver], None).values()
    if solver in ("amigo", "soba"):  # outside a trainer they would take 500 batches
        spec["max_iter"] = 4
    found = cases.inspect(cases.CostCase(TASK, spec, inner_steps=2))
    assert found["settings"]["name"] == solver
    assert np.linalg.norm(found["gradient"]) > 0


def test_saba_says_that_replayed_episodes_are_no_finite_list():
    with pytest.raises(bilevel.ProblemError, match="finite list"):
        cases.inspect(cases.CostCase(TASK, {"name": "saba"}, inner_steps=2))


def test_cases_that_fail_or_die_are_marked_and_the_others_kept(tmp_path, monkeypatch, capsys):
    (tmp_path / "faulty_solver.py").write_text(FAULTY_SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(Results, "draw", lambda results, out: [])
    faulty = importlib.import_module("faulty_solver").Faulty
    solvers = {name: faulty(name=name) for name in ("dies", "greedy", "raises")} | {"cg": "cg"}
    study = Study([TASK], solvers, inner_steps=[1], repeats=1)
    implicit_vs_unrolled.run(study, tmp_path / "results.json", ["cost"], seeds=0)

    *failed, kept = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert [row["status"] for row in failed] == ["killed", "out_of_memory", "failed"]
    assert {row["seconds"] for row in failed} == {None}
    assert kept["error"] is None
    assert kept["seconds"] > 0
    printed = capsys.readouterr().out
    assert "KILLED" in printed
    assert "ValueError: no [/luck]" in printed


@pytest.mark.parametrize(
    ("option", "value", "advice"),
    [
        ("--tasks", "cartpole", "cartpole-misaligned"),
        ("--tasks", ",", "empty"),
        ("--solvers", "nuemann", "neumann"),
        ("--solvers", "cg:many", "whole number"),
        ("--solvers", "unrolled:5", "max_iter"),
        ("--inner-steps", "0", "from 1 up"),
        ("--parts", "speed", "accuracy"),
        ("--config", "missing.toml", "missing.toml"),
        ("--redraw", __file__, "not a results.json"),
    ],
)
def test_a_mistake_is_explained_before_anything_is_written(tmp_path, option, value, advice):
    result = command(option, value, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert advice in result.output
    assert not (tmp_path / "out").exists()
