"""A config's `[hyper]`, and the run folder's log of it, in natural units."""

from pathlib import Path

import pytest
import torch

import bilevel
from bilevel.runs.problem_job import with_hyper
from bilevel.storage.metrics import read_csv

pytestmark = pytest.mark.usefixtures("blank_plots")

CODE = """
import torch, bilevel

def make():
    w = torch.zeros(2)
    return bilevel.Problem(
        lambda w, hyper: (w - hyper["goal"]["at"]).square().sum(),
        lambda w, hyper: (w - 3).square().sum(),
        w,
        {"lr": torch.tensor(0.5), "goal": {"at": torch.ones(2)}},
        inner_optimizer=bilevel.Recipe("sgd", settings=lambda hyper, step: {"lr": hyper["lr"]}),
        inner_steps=1,
        constraints=torch.distributions.constraints.positive,
    )
"""
CONFIG = """
problem = "own.py:make"
steps = 2
optimizer = "line_search"
[hyper]
lr = 0.25
goal.at = [1, 2]
"""


@pytest.fixture
def config(cli):
    Path("own.py").write_text(CODE)
    Path("own.toml").write_text(CONFIG)
    return "own.toml"


def test_a_run_starts_from_the_table_logs_hyper_and_resumes(cli, config):
    cli("run", config, "--set", "hyper.lr=0.125")
    cli("run", "runs/own", "--resume", "--set", "steps=3")
    rows = read_csv(Path("runs/own/metrics.csv"))
    assert [rows[0][f"hyper.{name}"] for name in ("lr", "goal.at.0", "goal.at.1")] == [0.125, 1, 2]
    assert rows[0]["outer_loss"] == (0.25 - 3) ** 2 + (0.5 - 3) ** 2
    assert rows[2]["outer_loss"] < rows[1]["outer_loss"] < rows[0]["outer_loss"]


def test_tune_searches_where_hyper_starts(cli, config):
    space = "tune.space={hyper.lr: {low: 0.1, high: 0.2}}"
    cli("tune", config, "--set", space, "--trials", 1, "--workers", 1, "--out", "study")
    assert 0.1 < bilevel.load_config("study/best.toml").hyper["lr"] < 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("hyper.rl=1", "no such tensor"),
        ("hyper.lr=-1", "strictly inside"),
        ("hyper.lr=fast", "give a finite number"),
        ("hyper.goal.at=[1, 2, 3]", "shape (2,)"),
        ("hyper.goal.at=[1, [2]]", "shape (2,)"),
    ],
)
def test_refuses_values_that_do_not_fit(cli, config, change, message):
    assert message in " ".join(cli("run", config, "--set", change, status=1).err.split())


def test_one_number_fills_a_hyper_that_is_one_tensor():
    problem = bilevel.Problem(torch.dot, torch.dot, torch.ones(2), torch.ones(2))
    assert with_hyper(problem, bilevel.load_config({"hyper": 3}).hyper).hyper.tolist() == [3, 3]
    assert problem.hyper.tolist() == [1, 1]
