"""What a release stored opens whole, and continues as that release would have continued it."""

import json
import pickle
import pickletools
import re
import shutil
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import bilevel
import rl_tasks
from bilevel.commands.main import main as bilevel_command
from bilevel.storage.metrics import read_csv
from bilevel.tuning.study import shared_name
from rl_tasks.cli import main as barfi_command
from rl_tasks.experiment import TrainingConfig
from rl_tasks.old_pickles import MOVED
from tests.fixtures import noisy, own_task
from tests.fixtures.measures import measure
from tests.rl_tasks.toys import Corridor, exit_code, finish

FIXTURES = Path(__file__).parent / "fixtures"
CONTINUED = json.loads((FIXTURES / "continuations-v1.json").read_text())
"""What the release itself went on to compute from each fixture."""
CONTINUED |= json.loads((FIXTURES / "continuations-v2.json").read_text())
ACTED = json.loads((FIXTURES / "policies-v1/expected.json").read_text())
MEASURED = json.loads((FIXTURES / "objects-v1/expected.json").read_text())
PICKLED_MODULES = {
    "rl_tasks": "catalogue collector features policies rewards rollouts run settings task training"
    " wrapping",
    "rl_tasks.barfi": "learned replay.rewards rewards",
    "rl_tasks.courses": "base ppo replay replay_results",
    "rl_tasks.environments": "cartpole gridworld halfcheetah mountaincar",
    "rl_tasks.experience": "arena budget collector entry rollouts",
    "rl_tasks.models": "actions actor heads moments networks observations trained",
}
"""By package, the modules of `rl_tasks` that a release's pickles can name."""

_MASK = torch.empty(8).double().bernoulli_(0.5, generator=torch.Generator().manual_seed(0))
same_dropout = pytest.mark.skipif(
    _MASK.tolist() != [0, 0, 1, 0, 0, 0, 1, 1], reason="this torch draws other dropout masks"
)


@pytest.fixture
def resume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in (noisy, own_task):
        shutil.copy(module.__file__, tmp_path)

    def resume(command, subcommand, folder, *more):
        shutil.copytree(FIXTURES / folder, folder)
        assert exit_code(command, subcommand, folder, "--resume", *more) == 0
        return Path(folder)

    return resume


@pytest.mark.parametrize("name", ACTED)
def test_a_pickled_policy_acts_as_it_did(name):
    policy = pickle.loads((FIXTURES / f"policies-v1/{name}.pickle").read_bytes())
    observations, rng = ACTED[name]["observations"], np.random.default_rng(0)
    for kind, noise in (("actions", None), ("sampled", rng)):
        actions = [policy(observation, noise) for observation in observations]
        np.testing.assert_allclose(actions, ACTED[name][kind], atol=1e-5)


@same_dropout
@pytest.mark.parametrize(("chosen", "inner_steps"), [("unrolled", 2), ("neumann", 25)])
def test_a_trainer_under_auto_keeps_the_solver_that_wrote_it(chosen, inner_steps):
    name = f"auto-{chosen}-state-v1.pt"
    problem = replace(noisy.make(), inner_steps=inner_steps)
    state = torch.load(FIXTURES / name, weights_only=True)
    for _ in range(2):  # the second step follows a save in today's format
        trainer = bilevel.Trainer(problem)
        trainer.load_state_dict(state)
        assert trainer.step().report.solver == chosen
        state = trainer.state_dict()
    assert trainer.hyper.tolist() == pytest.approx(CONTINUED[name])


def test_the_training_state_of_a_users_task_keeps_its_learner():
    name = "own-training-state-v1.pt"
    settings = {"warmup_episodes": 3, "fresh_episodes": 3, "baseline": "average"}
    training = rl_tasks.Training(own_task.make(), episodes=15, settings=settings)
    training.load_state_dict(torch.load(FIXTURES / name, weights_only=True))
    while not training.done:
        training.advance()
    assert training.result().returns.tolist() == pytest.approx(CONTINUED[name], rel=1e-3)


@pytest.mark.parametrize(
    ("command", "subcommand", "folder", "longer", "column"),
    [
        pytest.param(
            bilevel_command, "run", "auto-run-v1", "--set=steps=6", "outer_loss", marks=same_dropout
        ),
        (barfi_command, "train", "barfi-own-run-v1", "--episodes=15", "return"),
        (barfi_command, "train", "barfi-paper-run-v1", "--episodes=15", "learned_return"),
        (barfi_command, "train", "barfi-paper-car-run-v1", "--episodes=6", "learned_return"),
        (barfi_command, "train", "barfi-ppo-run-v1", "--steps=200", "return"),
    ],
)
def test_a_run_folder_continues(resume, command, subcommand, folder, longer, column):
    rows = read_csv(resume(command, subcommand, folder, longer) / "metrics.csv")
    assert [row[column] for row in rows] == pytest.approx(CONTINUED[folder], rel=1e-3)


CAR = {"warmup_episodes": 2, "fresh_episodes": 1, "buffer_episodes": 2}


def test_a_paper_run_keeps_its_revision_when_its_command_is_given_again(tmp_path):
    folder = shutil.copytree(FIXTURES / "barfi-paper-car-run-v1", tmp_path / "run")
    flags = [f"--set=settings.{name}={value}" for name, value in CAR.items()]
    flags += ["--set=preset=paper", f"--out={folder}", "--resume"]
    for episodes in (4, 6):  # the second follows a save in today's format
        budget = f"--episodes={episodes}"
        assert exit_code(barfi_command, "train", "mountaincar-aligned", budget, *flags) == 0
    found = [row["learned_return"] for row in read_csv(folder / "metrics.csv")]
    assert found == pytest.approx(CONTINUED["barfi-paper-car-run-v1"], rel=1e-3)


def test_a_paper_state_keeps_its_rules_and_its_task():
    saved = torch.load(FIXTURES / "barfi-paper-car-run-v1/checkpoint.pt", weights_only=True)
    state = saved["states"][0]
    for episodes in (4, 6):
        training = rl_tasks.Training(
            "mountaincar-aligned", "barfi", None, 0, episodes, "paper", CAR
        )
        training.load_state_dict(state)
        found = [row["learned_return"] for row in finish(training).history]
        state = training.state_dict()
    assert found == pytest.approx(CONTINUED["barfi-paper-car-run-v1"], rel=1e-3)


def test_a_paper_baseline_gains_no_entropy_term():
    name = "paper-baseline-state-v1.pt"
    training = rl_tasks.Training("cartpole-aligned", "reinforce-naive", episodes=9, preset="paper")
    training.load_state_dict(torch.load(FIXTURES / name, weights_only=True))
    bias = finish(training).policy.network.bias
    assert bias.tolist() == pytest.approx(CONTINUED[name], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "method", "settings"),
    [
        ("barfi-ppo-state-v2.pt", "barfi", {"hidden": 4}),
        ("ppo-state-v2.pt", "ppo-naive", {"hidden": 4}),
        ("replay-state-v2.pt", "reinforce-naive", {"baseline": "none"}),
    ],
)
def test_a_training_state_of_version_2_continues(name, method, settings):
    training = rl_tasks.Training(own_task.make(), method, steps=200, settings=settings)
    training.load_state_dict(torch.load(FIXTURES / name, weights_only=True))
    assert finish(training).returns.tolist() == pytest.approx(CONTINUED[name], rel=1e-3)


def test_a_training_state_continues_after_a_candidate_has_been_selected():
    name = "barfi-ppo-selected-state-v2.pt"
    task = rl_tasks.Task(partial(Corridor, 12), lambda obs, action, *_: action - 0.5, max_steps=14)
    settings = {"hidden": 4, "epochs": 4, "policy_lr": 0.03}
    training = rl_tasks.Training(task, steps=4000, settings=settings)
    training.load_state_dict(torch.load(FIXTURES / name, weights_only=True))
    for row in CONTINUED[name]["rows"]:
        assert training.advance()[-1] == pytest.approx(row, rel=1e-4)
    assert training.result().explain().splitlines()[0] == CONTINUED[name]["explain"].splitlines()[0]


@pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")
@pytest.mark.parametrize("name", MEASURED)
def test_a_pickled_object_does_what_it_did(name):
    stored = (FIXTURES / f"objects-v1/{name}.pickle").read_bytes()
    if b"numba" in stored and (sys.version_info[:2], numba.version_info.short) != (
        (3, 11),
        (0, 68),
    ):
        pytest.skip("Numba pickles bytecode, which only the same Python and Numba can load")
    assert measure(pickle.loads(stored)) == [
        value if isinstance(value, str) else pytest.approx(value, rel=1e-3)
        for value in MEASURED[name]
    ]


def test_each_pickled_module_is_named_by_a_fixture():
    named = {
        text
        for path in FIXTURES.rglob("*.pickle")
        for _, text, _ in pickletools.genops(path.read_bytes())
        if isinstance(text, str) and re.fullmatch(r"rl_tasks(\.\w+)+", text)
    }
    pairs = PICKLED_MODULES.items()
    assert named == {f"{package}.{name}" for package, names in pairs for name in names.split()}
    assert {f"rl_tasks.{path.rpartition('.')[0]}" for path in MOVED} <= named


def test_a_pickled_neural_policy_acts_as_it_did():
    name, rng = "neural-policy-v1.pickle", np.random.default_rng(0)
    policy = pickle.loads((FIXTURES / name).read_bytes())
    actions = [policy((total, 10, 0), noise) for noise in (None, rng) for total in range(4, 22)]
    assert actions == CONTINUED[name]


def test_a_barfi_study_gains_trials(resume):
    stored = read_csv(FIXTURES / "barfi-study-v1/trials.csv")
    trials = read_csv(resume(barfi_command, "tune", "barfi-study-v1", "--trials=3") / "trials.csv")
    assert trials[:2] == stored
    assert trials[2]["score"] == pytest.approx(stored[0]["score"], rel=0.1)


def test_a_study_in_a_shared_database_keeps_its_name():
    config = bilevel.load_config({"problem": "noisy.py:make", "solver": "cg"})
    assert shared_name(config) == "bilevel-245ce4d115db"
    config = TrainingConfig.load({"task": "cartpole-aligned", "solver": "cg"}, run_code=True)
    assert shared_name(config) == "bilevel-3c7ff87ec319"


@pytest.mark.parametrize(
    ("name", "paid"),
    [("learned-reward-v1.pickle", 0.0255071), ("aligned-reward-v1.pickle", 2.82035)],
)
def test_a_pickled_reward_pays_as_it_did(name, paid):
    reward = pickle.loads((FIXTURES / name).read_bytes())
    assert reward([0, 0, 0.1, 0], 1, 2) == pytest.approx(paid, rel=1e-4)
