import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import rl_tasks
from bilevel.storage.metrics import read_csv
from rl_tasks.cli import main
from rl_tasks.experiment import TrainingConfig
from tests.rl_tasks.toys import exit_code

ROOT = Path(__file__).parents[2]
TASK = "gridworld-misaligned"
SETTINGS = {"warmup_episodes": 6, "buffer_episodes": 8}
SHORT = [f"--set=settings.{key}={value}" for key, value in SETTINGS.items()]


@pytest.fixture
def barfi(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, renders=False):
        code = exit_code(main, *arguments, renders=renders)
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run


def returns(folder):
    return [row["return"] for row in read_csv(Path(folder, "metrics.csv"))]


@pytest.mark.parametrize(("method", "solver"), [("barfi", "cg"), ("actor-critic-naive", None)])
def test_train_and_evaluate_give_what_the_library_does(barfi, method, solver):
    flags = ("--method", method, "--solver", "CG", "--seed", 2, "--episodes", 21)
    barfi("train", TASK, *flags, "--out", "run", *SHORT)
    run = rl_tasks.train(TASK, method, solver, seed=2, episodes=21, settings=SETTINGS)
    assert read_csv(Path("run/metrics.csv")) == run.history
    assert json.loads(Path("run/summary.json").read_text())["env_steps"] == run.env_steps
    saved = torch.load("run/result.pt", weights_only=True)["policy"]
    torch.testing.assert_close(saved, run.policy.network.state_dict())
    expected = f"Mean return {run.evaluate(50, seed=1).mean():.6g} "
    assert expected in barfi("evaluate", "run", "--episodes", 50, "--seed", 1)


LAUNCH = """
import random, rl_tasks
before = random.getstate()
rl_tasks.train
assert random.getstate() == before, "the first import drew from the global generator"
from rl_tasks.cli import main
main()
"""


def test_a_run_killed_in_another_process_ends_like_an_uninterrupted_one(barfi):
    arguments = ["train", TASK, "--episodes=150", *SHORT]
    launcher = [sys.executable, "-c", LAUNCH]
    with subprocess.Popen(
        [*launcher, *arguments, "--out=killed", "--set=run.checkpoint_seconds=0"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    ) as process:
        while not Path("killed/metrics.csv").exists() or len(returns("killed")) < 20:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert len(returns("killed")) < 150

    barfi("train", "killed", "--resume")
    barfi(*arguments, "--out=whole")
    assert Path("killed/metrics.csv").read_bytes() == Path("whole/metrics.csv").read_bytes()


def test_a_folder_of_format_version_1_evaluates_and_resumes(barfi):
    shutil.copytree(ROOT / "tests/fixtures/barfi-run-v1", "run")
    stored = read_csv(Path("run/metrics.csv"))
    assert "Mean return" in barfi("evaluate", "run", "--episodes=2")
    barfi("train", "run", "--resume", "--episodes=12")
    rows = read_csv(Path("run/metrics.csv"))
    assert (rows[:8], len(rows)) == (stored, 12)


def test_tuning_maximises_the_mean_over_seeds_and_its_best_config_trains(barfi):
    space = "--set=tune.space.settings.reinforce_lr={low: 1e-4, high: 0.03}"
    flags = ("--method=reinforce-naive", "--episodes=20", "--seeds=0-1", "--workers=1")
    barfi("tune", "gridworld-aligned", *flags, space, "--trials=3", "--out=study")
    scores = [trial["score"] for trial in read_csv(Path("study/trials.csv"))]
    barfi("train", "study/best.toml", "--out=best")
    assert json.loads(Path("best/summary.json").read_text())["score"] == max(scores) > min(scores)
    assert returns("best/seed-0") != returns("best/seed-1")


def test_a_task_of_ones_own(barfi):
    output = barfi("train", ROOT / "configs/acrobot.toml", "--episodes=2", renders=True)
    assert Path("runs/acrobot/metrics.png").stat().st_size
    assert "'speed'" in output
    assert len(returns("runs/acrobot")) == 2


POLE = """
import rl_tasks

def make():
    return rl_tasks.Task("CartPole-v1", lambda obs, action, next_obs, info: action)
"""


@pytest.mark.parametrize("method", ["ppo-naive", "reinforce-naive"])
def test_a_budget_of_steps_replaces_the_configs_episodes_and_can_be_extended(barfi, method):
    Path("pole.py").write_text(POLE)
    Path("pole.toml").write_text(f'task = "pole.py:make"\nmethod = "{method}"\nepisodes = 5')
    barfi("train", "pole.toml", "--steps=400", "--out=run")
    training = TrainingConfig.load("run/config.toml").start()
    while not training.done:
        training.advance()
    first = read_csv(Path("run/metrics.csv"))
    assert first == training.result().history

    barfi("train", "run", "--resume", "--steps=800")
    rows, summary = (
        read_csv(Path("run/metrics.csv")),
        json.loads(Path("run/summary.json").read_text()),
    )
    assert rows[: len(first)] == first
    assert 800 <= summary["steps"] == summary["env_steps"] < 900
    last = [row["return"] for row in rows if row["step"] > 0.9 * rows[-1]["step"]]
    assert summary["score"] == pytest.approx(sum(last) / len(last))
    assert "Mean return" in barfi("evaluate", "run", "--episodes=2")
    assert "steps was 800" in barfi("train", "run", "--resume", "--episodes=900", status=1)


def test_steps_work_across_seeds_trials_and_plots(barfi):
    Path("pole.py").write_text(POLE)
    flags = ("pole.py:make", "--method=ppo-primary", "--seeds=0-1", "--workers=1")
    space = "--set=tune.space.settings.epochs=[1, 2]"
    barfi("tune", *flags, "--steps=300", space, "--trials=2", "--out=study")
    barfi("train", "study/best.toml", "--out=best")
    scores = [trial["score"] for trial in read_csv(Path("study/trials.csv"))]
    assert json.loads(Path("best/summary.json").read_text())["score"] == max(scores)
    barfi("train", *flags[:2], "--episodes=3", "--out=episodes")
    barfi("plot", "best", "episodes", "--out=both.svg", renders=True)
    assert "<!-- episode -->" in Path("both.svg").read_text()


def test_a_run_too_short_for_one_episode_is_kept_and_says_so(barfi):
    Path("pole.py").write_text(POLE)
    assert "no score" in barfi(
        "train", "pole.py:make", "--method=ppo-naive", "--steps=3", "--out=run"
    )
    assert "last tenth" in barfi("train", "run", "--resume", "--steps=99")


def test_the_config_is_resolved_from_the_preset():
    table = {"task": TASK, "preset": "paper"}
    config = TrainingConfig.load(table, {"solver.max_iter": 50}, run_code=True)
    assert (config.solver.name, config.solver.max_iter, config.solver.step) == ("neumann", 50, 5e-4)
    assert (config.episodes, config.settings.warmup_episodes) == (2000, 155)

    estimated = TrainingConfig.load(table, {"solver.step": None}, run_code=True)
    assert TrainingConfig.load(estimated.table(), run_code=True).solver.step is None


@pytest.mark.parametrize("name", ["cartpole.toml", "gridworld-search.toml"])
def test_the_ready_configs_are_valid(name):
    assert TrainingConfig.load(ROOT / "configs" / name).task in rl_tasks.TASKS


def test_tasks_and_help_list_what_is_built_in(barfi, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    listing = barfi("tasks") + barfi("train", "--help")
    assert all(name in listing for name in (*rl_tasks.TASKS, *rl_tasks.METHODS))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("train", "cartpole-misalined"), "Did you mean 'cartpole-misaligned'"),
        (("train", "absent.toml"), "absent.toml: cannot be read"),
        (("train", "os:getcwd"), "must return a Task"),
        (("train", TASK, "--method=barf"), "Did you mean 'barfi'"),
        (("train", TASK, "--solver=cgg"), "solver.name: unknown solver"),
        (("train", TASK, "--episodes=0"), "episodes: "),
        (("train", TASK, "--episodes=1", "--steps=9"), "not both"),
        (("train", TASK, "--set=settings.polcy_lr=1"), "settings.polcy_lr: unknown setting"),
        (("train", TASK, "--set=arguments.policy_lr=1"), "takes none"),
        (("tune", TASK, "--set=tune.space.preset=[paper]"), "one preset"),
        (("evaluate", "."), "holds no checkpoint"),
    ],
)
def test_a_mistake_is_one_message(barfi, arguments, message):
    error = barfi(*arguments, status=1)
    assert message in error
    assert len(error.splitlines()) == 1


def test_a_trial_whose_solver_diverges_fails(barfi):
    flags = ("--set=tune.space.solver.step=[1e-6, 1e4]", "--set=settings.warmup_episodes=3")
    barfi("tune", TASK, *flags, "--episodes=9", "--trials=4", "--workers=1", "--out=study")
    trials = read_csv(Path("study/trials.csv"))
    assert {(t["solver.step"], t["state"]) for t in trials} == {(1e-6, "complete"), (1e4, "failed")}
    assert all("diverged" in t["cause"] for t in trials if t["state"] == "failed")
