import json
import sys
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bilevel
from bilevel.runs.problem_job import build_problem
from bilevel.storage.metrics import MetricsFile, read_csv

RIDGE = Path(__file__).parents[3] / "configs" / "ridge.toml"

HELP_WITHOUT_TORCH = """
import contextlib, sys, bilevel.commands.main, rl_tasks.cli
for cli, subcommand in (bilevel.commands.main, "run"), (rl_tasks.cli, "train"):
    for arguments in ["--help"], [subcommand, "--help"]:
        with contextlib.suppress(SystemExit):
            cli.main(arguments)
assert not {"torch", "numpy", "matplotlib", "gymnasium", "optuna"} & set(sys.modules)
"""


def test_help_does_not_import_torch(spawn):
    process = spawn(launcher=("-c", HELP_WITHOUT_TORCH))
    output, _ = process.communicate()
    assert process.returncode == 0, output
    assert all(word in output for word in ("solvers", "evaluate", "resume", "episodes"))


def test_a_run_is_what_the_library_computes(cli):
    output = cli("run", RIDGE, "--set", "steps=5", "--set", "solver.max_iter=9", "--seed", 3)
    folder = Path("runs/ridge")
    config = bilevel.load_config(folder / "config.toml")
    assert (config.steps, config.solver.max_iter, config.seed) == (5, 9, 3)

    expected = bilevel.optimize(build_problem(config), config.solver, 5, config.optimizer)
    losses = [record.outer_loss for record in expected.history]
    assert [row["outer_loss"] for row in read_csv(folder / "metrics.csv")] == losses
    assert torch.equal(torch.load(folder / "result.pt", weights_only=True)["hyper"], expected.hyper)
    assert json.loads((folder / "summary.json").read_text())["score"] == losses[-1] < losses[0]

    provenance = json.loads((folder / "run.json").read_text())
    assert provenance["seed"] == 3
    assert torch.__version__.startswith(provenance["versions"]["torch"])
    assert imread(folder / "metrics.png").std() > 0
    assert "steps 5/5" in output.err
    assert "\x1b" not in output.err


def test_a_terminal_gets_a_bar(cli, noisy, monkeypatch, blank_plots):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "━" in cli("run", noisy, "--set", "steps=1").err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("solver.max_itr=5", "Did you mean 'max_iter'"),
        ("steps", "KEY=VALUE"),
        ("steps.more=1", "steps: this is a single value"),
        ("optimizer.lr=0,05", "not a comma"),
        ("problem=null", "must name a function"),
        ("problem=ridge", "file.py:function"),
        ("problem=absent.py:make", "there is no file"),
        ("problem=absent.module:make", "there is no module"),
        ("problem=mine.py:brokn", "Did you mean 'broken'"),
        ("problem=mine.py:broken", "mine.py, line 1, in broken: ZeroDivisionError"),
        ("problem=mine.py:number", "must return a bilevel.Problem, not int"),
        ("problem=garbled.py:make", "garbled.py, line 1: SyntaxError"),
        ("arguments.nois=1", "'nois'"),
        ("device=cuda:99", "cuda:99 is not available"),
    ],
)
def test_a_mistake_is_one_message_and_leaves_no_folder(cli, change, message):
    Path("mine.py").write_text("def broken(noise): 1 / 0\ndef number(noise): return 1")
    Path("garbled.py").write_text("def make(:")
    error = cli("run", RIDGE, "--set", change, status=1).err
    assert error.startswith("Error: ")
    assert message in error
    assert not Path("runs").exists()


def test_device_moves_the_problem():
    config = bilevel.Config.load(RIDGE, {"device": "meta"})
    assert build_problem(config).hyper.device.type == "meta"


def test_a_solver_registered_beside_the_problem_is_selectable(cli, monkeypatch, blank_plots):
    monkeypatch.setattr("solvers.registry._SOLVERS", bilevel.registered_solvers())
    Path("own.py").write_text(
        RIDGE.with_suffix(".py").read_text()
        + "@bilevel.register_solver\n"
        + "class Mine(bilevel.registered_solvers()['cg']):\n    name: str = 'mine'\n"
    )
    Path("own.yaml").write_text("problem: own.py:make_problem\nsolver: mine\nsteps: 1")
    cli("run", "own.yaml")
    assert json.loads(Path("runs/own/summary.json").read_text())["report"].startswith("mine:")


def test_check_says_what_is_wrong_and_fails(cli):
    cli("check", RIDGE)
    assert "max_iter" in cli("check", RIDGE, "--set", "solver.max_iter=1", status=1).out


def test_solvers_lists_every_setting(cli):
    listing = cli("solvers").out
    for name, solver in bilevel.registered_solvers().items():
        assert name in listing
        assert all(key in listing for key in solver.model_fields.keys() - {"name"})
    assert "truncate" not in cli("solvers", "CG").out


def test_tensorboard_gets_each_step_once_across_a_resume(cli, noisy, blank_plots):
    cli("run", noisy, "--out", "run", "--set", "steps=2", "--set", "run.tensorboard=true")
    cli("run", "run", "--resume", "--set", "steps=3")
    events = EventAccumulator("run/tensorboard").Reload().Scalars("outer_loss")
    losses = [row["outer_loss"] for row in read_csv(Path("run/metrics.csv"))]
    assert [event.value for event in events] == pytest.approx(losses)


def test_plot_compares_runs_and_names_stay_text(cli, uninterrupted):
    odd = Path(r"_$\odd$")
    odd.mkdir()
    metrics = MetricsFile(odd / "metrics.csv", [{"step": 1, "outer_loss": 2.0}])
    metrics.extend([{"step": 2, "outer_loss": -1.0, "=1+1": 3, "note": "@me"}])
    assert metrics.path.read_text() == "step,outer_loss,'=1+1,note\n1,2.0,,\n2,-1.0,3,'@me\n"

    cli("plot", uninterrupted, odd, "--metric", "outer_loss", "--out", "both.svg")
    assert all(name in Path("both.svg").read_text() for name in (uninterrupted.name, r"\odd"))
    assert "'outer_loss'" in cli("plot", odd, "--metric", "outer_los", status=1).err
    assert "no metrics" in cli("plot", "absent", status=1).err
