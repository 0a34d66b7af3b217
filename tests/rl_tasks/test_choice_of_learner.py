from functools import partial
from pathlib import Path

import pytest

import bilevel
from bilevel.storage.metrics import read_csv
from rl_tasks import Task, Training, TrainingSettings, train
from rl_tasks.cli import main
from rl_tasks.experiment import TrainingConfig
from tests.fixtures import own_task
from tests.rl_tasks.toys import exit_code, finish, through_a_file

OWN, REPLAY = own_task.make(), {"learner": "replay"}
NAMED = f"{own_task.__file__}:make"


@pytest.mark.parametrize(
    ("task", "arguments", "learner"),
    [
        (OWN, {}, "ppo"),
        (OWN, {"solver": "cg", "settings": {"discount": 0.9}}, "ppo"),
        (OWN, {"settings": REPLAY}, "replay"),
        (OWN, {"settings": {"warmup_episodes": 5}}, "replay"),
        (OWN, {"settings": TrainingSettings(inner_steps=2).model_dump()}, "replay"),
        (OWN, {"method": "reinforce-naive", "settings": {"envs": 2}}, "replay"),
        ("cartpole-aligned", {}, "replay"),
        ("cartpole-aligned", {"settings": {"envs": 2}}, "ppo"),
        ("cartpole-aligned", {"method": "ppo-naive"}, "ppo"),
    ],
)
def test_the_arguments_choose_the_learner(task, arguments, learner):
    assert Training(task, **arguments).settings.learner == learner


def test_settings_of_both_learners_are_not_silently_dropped():
    with pytest.raises(bilevel.ConfigError, match="say which you want"):
        Training(OWN, settings={"envs": 2, "inner_steps": 2})
    with pytest.warns(bilevel.BilevelWarning, match="does not read the settings inner_steps"):
        Training(OWN, settings={"learner": "ppo", "inner_steps": 2})


def test_a_config_resolved_for_one_learner_serves_the_other_with_its_own_step_size():
    stored = TrainingConfig.load({"task": "cartpole-aligned"}, run_code=True).table()
    changed = TrainingConfig.load(stored, {"method": "ppo-naive"}, run_code=True)
    assert changed.settings == Training("cartpole-aligned", "ppo-naive").settings


def test_a_search_over_the_replay_learners_settings_chooses_it():
    table = {"task": NAMED, "tune": {"space": {"settings.inner_steps": [2, 4]}}}
    assert TrainingConfig.load(table, run_code=True).settings.learner == "replay"


def test_a_state_keeps_its_learner_unless_the_other_is_asked_for():
    first = Training(OWN, episodes=9, settings=REPLAY)
    first.advance()
    state, resumed = through_a_file(first.state_dict()), Training(OWN, episodes=9)
    resumed.load_state_dict(state)
    assert (resumed.settings, resumed.solver) == (first.settings, first.solver)
    assert finish(resumed).history == finish(first).history
    with pytest.raises(bilevel.ConfigError, match="has the learner 'replay', not 'ppo'"):
        Training(OWN, settings={"learner": "ppo"}).load_state_dict(state)


def test_a_folder_keeps_its_learner_when_the_command_names_none(tmp_path):
    for more in (["--episodes=3", "--set=settings.learner=replay"], ["--episodes=6", "--resume"]):
        assert exit_code(main, "train", NAMED, f"--out={tmp_path}", *more) == 0
    rows = read_csv(Path(tmp_path, "metrics.csv"))
    assert rows == train(OWN, episodes=6, settings=REPLAY).history


@pytest.mark.parametrize("episodes", [1, 2, 9])
def test_barfi_under_ppo_plays_exactly_its_episodes_and_resumes(episodes):
    new = partial(Training, Task("CartPole-v1", lambda o, a, n, info: a), episodes=episodes)
    first, resumed = new(), new()
    first.advance()
    resumed.load_state_dict(through_a_file(first.state_dict()))
    run = finish(first)
    assert [row["episode"] for row in run.history] == list(range(1, episodes + 1))
    assert finish(resumed).history == run.history
