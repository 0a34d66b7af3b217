import random
import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import bilevel
import rl_tasks
from tests.rl_tasks.toys import finish, through_a_file

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")

ROOT = Path(__file__).parents[2]
SHORT = {"warmup_episodes": 4, "fresh_episodes": 2, "warmup_steps": 1, "inner_steps": 2}


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize("solver", ["neumann", "unrolled"])
def test_barfi_learns_to_defy_a_misaligned_reward(solver):
    run = rl_tasks.train("cartpole-misaligned", solver=solver, seed=0, episodes=160)
    assert run.returns[-20:].mean() > 300
    assert run.trust["aux"] < -0.15
    assert "distrusted" in run.explain()


def test_barfi_recovers_from_the_naive_sum_where_reinforce_does_not():
    start_naive = {"initial_trust": 1, "trust_lr": 0.1}
    barfi = rl_tasks.train("gridworld-misaligned", seed=0, episodes=600, settings=start_naive)
    naive = rl_tasks.train("gridworld-misaligned", "reinforce-naive", seed=0, episodes=600)
    assert barfi.returns[-100:].mean() > 90
    assert naive.returns[-100:].mean() < 50


@pytest.mark.parametrize("method", ["reinforce-primary", "actor-critic-naive"])
def test_the_baselines_learn(method):
    run = rl_tasks.train("gridworld-aligned", method, episodes=250)
    assert run.returns[-50:].mean() > 85


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("name", rl_tasks.TASKS)
def test_every_task_takes_an_outer_step_under_both_presets(name, preset):
    settings = {**SHORT, "warmup_episodes": 1, "fresh_episodes": 1, "curvature_episodes": 1}
    run = rl_tasks.train(name, episodes=2, preset=preset, settings=settings)
    assert [row["episode"] for row in run.history] == [1, 2]
    assert run.env_steps == sum(row["length"] for row in run.history) > 2
    assert np.isfinite([list(row.values()) for row in run.history]).all()


def test_default_does_not_know_which_heuristic_it_has():
    settings = {}
    for name in rl_tasks.TASKS:
        training = rl_tasks.Training(name)
        chosen = (training.settings, training.solver)
        assert settings.setdefault(name.partition("-")[0], chosen) == chosen


def test_the_scale_of_a_heuristic_does_not_matter():
    plain, scaled = (
        rl_tasks.train("cartpole-aligned", episodes=12, settings={**SHORT, "aux_scale": scale})
        for scale in (1, 128)
    )
    assert plain.history == scaled.history


@pytest.mark.parametrize(
    "change",
    [
        {"l2": 1},
        {"entropy": 1},
        {"entropy_in_return": True},
        {"aux_scale": 0},
        {"reward_penalty": 1},
    ],
    ids=str,
)
def test_each_option_changes_what_is_learned(change):
    plain, changed = (
        rl_tasks.train("cartpole-aligned", episodes=10, settings=SHORT | settings).history[-1]
        for settings in ({}, change)
    )
    assert plain["learned_return"] != changed["learned_return"]


@pytest.mark.parametrize("solver", ["neumann", "unrolled"])
def test_the_discount_penalty_lowers_the_discount_under_any_solver(solver):
    settings = {**SHORT, "discount_penalty": 100, "discount_lr": 0.1}
    run = rl_tasks.train("gridworld-aligned", solver=solver, episodes=24, settings=settings)
    assert run.reward.discount == pytest.approx(1 / (1 + np.exp(1) / 99), abs=0.003)


@pytest.mark.parametrize("pause", [0, 1, 4])
@pytest.mark.parametrize(
    ("task", "method", "preset"),
    [
        ("cartpole-misaligned", "barfi", "paper"),
        (rl_tasks.Task("Pendulum-v1", lambda o, a, n, info: n[0], max_steps=9), "barfi", "default"),
        (rl_tasks.Task("CartPole-v1"), "actor-critic-potential", "default"),
    ],
    ids=["paper", "own", "baseline"],
)
def test_a_saved_run_continues_exactly(task, method, preset, pause):
    def new(episodes):
        return rl_tasks.Training(task, method, None, 3, episodes, preset, SHORT)

    first, resumed = new(14), new(16)
    for _ in range(pause):
        first.advance()
    state = first.state_dict()
    first.advance()  # the state is a copy
    resumed.load_state_dict(through_a_file(state))
    assert finish(resumed).history == finish(new(16)).history


def test_old_episodes_drop_their_features_and_the_run_is_the_same(monkeypatch):
    expected = rl_tasks.train("cartpole-aligned", episodes=14, settings=SHORT)
    monkeypatch.setattr("rl_tasks.paper.barfi_state.EPISODES_WITH_FEATURES", 3)
    training = rl_tasks.Training("cartpole-aligned", episodes=14, settings=SHORT)
    assert finish(training).history == expected.history
    buffer = training._algorithm.learner.state.buffer
    assert sum("features" in vars(episode) for episode in buffer) == 3


def test_a_state_of_version_1_loads(fixtures):
    state = torch.load(fixtures / "training-state-v1.pt", weights_only=True)
    training = rl_tasks.Training("gridworld-partial", episodes=10, settings=SHORT)
    training.load_state_dict(state)
    assert [row["episode"] for row in training.advance()] == [9, 10]


def test_a_wrong_state_is_refused_and_the_run_is_kept():
    training = rl_tasks.Training("gridworld-aligned", episodes=10, settings=SHORT)
    early = training.state_dict()
    for _ in range(3):
        training.advance()
    del early["learner"]["trainer"]
    for state, cause in [
        ({"version": 3}, "version"),
        (rl_tasks.Training("cartpole-aligned").state_dict(), "cartpole-aligned"),
        (early, "does not fit"),
    ]:
        with pytest.raises(bilevel.ConfigError, match=cause):
            training.load_state_dict(state)
    training.problem.outer_data(training.problem.params)  # nor does using the problem disturb it
    expected = rl_tasks.train("gridworld-aligned", episodes=10, settings=SHORT)
    assert finish(training).history == expected.history


def test_another_seed_gives_another_run():
    first, second = (
        rl_tasks.train("gridworld-partial", seed=seed, episodes=6, settings=SHORT).history
        for seed in (7, 8)
    )
    assert first != second


@pytest.mark.parametrize("module", ["barfi.replay.rewards", "experience.budget", "policies"])
def test_an_old_module_path_can_be_the_first_import_of_a_process(module):
    assert python(f"import rl_tasks.{module}").returncode == 0


def test_the_global_generators_are_left_alone():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    rl_tasks.train("cartpole-aligned", episodes=8, preset="paper", settings=SHORT)
    assert states() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"task": "cartpole-misalined"}, "Did you mean 'cartpole-misaligned'"),
        ({"method": "reinforce_naive"}, "Did you mean 'reinforce-naive'"),
        ({"preset": "papers"}, "Did you mean 'paper'"),
        ({"settings": {"polcy_lr": 1}}, "Did you mean 'policy_lr'"),
        ({"method": "reinforce-naive", "solver": "cg"}, "has no solver"),
        ({"episodes": 0}, "episodes"),
        ({"seed": 1.5}, "seed"),
        ({"task": rl_tasks.Task("CartPole-v1"), "preset": "paper"}, "built-in tasks only"),
        ({"solver": "cg", "settings": {"entropy_in_return": True}}, "gmres"),
    ],
)
def test_a_mistake_is_named_before_any_episode(arguments, message):
    with pytest.raises(bilevel.BilevelError, match=message):
        rl_tasks.Training(**{"task": "cartpole-aligned", **arguments})


def test_a_missing_extra_is_reported_with_its_install_command(monkeypatch):
    code = "import sys; sys.modules['gymnasium'] = None; from rl_tasks import train"
    assert 'pip install ".[rl]"' in python(code).stderr
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(bilevel.ConfigError, match=r'pip install "\.\[mujoco\]"'):
        rl_tasks.Training("halfcheetah-1x")


def test_the_examples_in_the_manual_run():
    manual = (ROOT / "docs/barfi.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert examples
    for example in examples:
        names = {}
        exec(example.replace("episodes=200", "episodes=40").replace("20_000", "800"), names)
        assert names["run"].env_steps >= 800
        assert np.isfinite(names["run"].returns[-1])


def test_a_state_is_refused_for_reordered_heuristics_and_a_path_for_a_state():
    def training(*names):
        task = rl_tasks.Task("CartPole-v1", {name: lambda o, a, n, i: n[0] for name in names})
        return rl_tasks.Training(task, "ppo-naive", steps=100)

    with pytest.raises(bilevel.ConfigError, match="in the order"):
        training("b", "a").load_state_dict(training("a", "b").state_dict())
    with pytest.raises(bilevel.ConfigError, match=r"heuristics \['a', 'b'\], not \['a'\]"):
        training("a").load_state_dict(training("a", "b").state_dict())
    with pytest.raises(bilevel.ConfigError, match=r"torch\.load"):
        training("a").load_state_dict("state.pt")


def test_the_replay_learner_warns_that_it_ignores_action_masks():
    with pytest.warns(bilevel.BilevelWarning, match="action_mask"):
        rl_tasks.train(rl_tasks.Task("Taxi-v4", max_steps=5), "reinforce-primary", episodes=1)


@pytest.mark.parametrize("method", ["ppo-primary", "reinforce-primary"])
def test_reset_may_give_none_as_info_but_not_the_observation_alone(method):
    def train(change):
        class Pole(gymnasium.Wrapper):
            def reset(self, **options):
                return change(self.env.reset(**options)[0])

        task = rl_tasks.Task(lambda: Pole(gymnasium.make("CartPole-v1")))
        return rl_tasks.train(task, method, episodes=2)

    assert len(train(lambda observation: (observation, None)).returns) == 2
    with pytest.raises(bilevel.ProblemError, match=r"must return \(observation, info\)"):
        train(lambda observation: observation)
