import itertools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env

import rl_tasks
from rl_tasks.catalogue import look_up
from rl_tasks.environments import cartpole, gridworld, halfcheetah, mountaincar
from rl_tasks.features import RandomFourier, StateCodes
from rl_tasks.paper.collector import Collector

LEFT, RIGHT, DOWN, UP = range(4)


def play(name, compiled, count):
    entry = look_up(name)
    settings = rl_tasks.TrainingSettings(compiled=compiled)
    collector = Collector(entry, entry.task.make_env(), settings)
    torch.manual_seed(0)
    policy = collector.new_policy()
    for value in policy.network.parameters():
        torch.nn.init.normal_(value, std=0.2)
    return collector.play(policy, count, np.random.default_rng(0))


@pytest.mark.parametrize("name", rl_tasks.TASKS)
def test_fast_rollouts_match_gymnasium_step_for_step(name):
    count = 1 if name.startswith(("halfcheetah", "mountaincar")) else 20
    for fast, general in zip(play(name, True, count), play(name, False, count), strict=True):
        assert fast.terminated == general.terminated
        for field in ("observations", "actions", "primary", "aux", "log_prob"):
            found, expected = getattr(fast, field), getattr(general, field)
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5, err_msg=field)


def test_the_fast_mountaincar_matches_gymnasium_at_the_wall_and_the_goal():
    env = mountaincar.make()
    env.reset(seed=0)
    observation = env.unwrapped.state = np.array([-1.0, -0.06])
    state, seen, terminated = np.array(env.unwrapped.state), [], False
    while not terminated:
        action = 2 if observation[1] >= 0 else 0
        observation, reward, terminated, *_ = env.step(action)
        assert mountaincar._step(state, action, 0.0, np.zeros(4)) == (reward, terminated)
        np.testing.assert_allclose(state, observation, atol=1e-6)
        seen.append(state[0])
    assert (min(seen), reward) == (mountaincar.LEFT_WALL, 1)


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize(
    "name", [name for name in rl_tasks.TASKS if name.endswith(("-aligned", "1x"))]
)
def test_a_task_passes_gymnasiums_checks_and_its_spec_makes_it_again(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo leaves a log
    env = rl_tasks.TASKS[name].make_env()
    check_env(env, skip_render_check=True)
    action, steps = env.action_space.sample(), []
    for each in (env, env.spec.make()):
        each.reset(seed=0)
        steps.append(each.step(action))
    np.testing.assert_equal(*steps)


def test_mountaincars_heuristics_read_the_velocity_after_the_step():
    env = mountaincar.make()
    env.reset(seed=0)
    observation, *_, info = env.step(2)
    assert (info["aligned"], info["partial"]) == (1, pytest.approx(10 * observation[1]))
    assert (info["aligned_before"], info["partial_before"]) == (-1, 0)


def gridworld_step(position, action):
    env = gridworld.GridWorld()
    env.reset(seed=0)
    env.state = np.array(position)
    return env.step(action)


def test_gridworld_sums_its_heuristics_over_sub_steps():
    observation, reward, terminated, _, info = gridworld_step([0.33, 0.5], RIGHT)
    xs = np.array([0.375, 0.42, 0.465, 0.51])
    assert (*observation, reward, terminated) == pytest.approx((0.51, 0.5, -0.1, False))
    assert info["aligned"] == pytest.approx(-((xs - 0.87) ** 2 + 0.37**2).sum())
    assert info["misaligned"] == 150
    assert info["partial"] == pytest.approx(-(0.87 - xs + 0.37).sum())
    assert gridworld_step([0.125, 0.125], UP)[4]["partial"] > 0


def test_gridworld_stops_at_a_wall_and_at_the_goal():
    assert gridworld_step([0.125, 0.125], LEFT)[0] == pytest.approx([0.035, 0.125])
    observation, reward, terminated, *_ = gridworld_step([0.8, 0.7], UP)
    assert (*observation, reward, terminated) == pytest.approx((0.8, 0.79, 99.9, True))


def test_gridworld_slips_one_time_in_ten():
    env = gridworld.GridWorld()
    env.reset(seed=0)
    strayed = [(env.reset(), env.step(RIGHT))[1][0][0] < 0.3 for _ in range(4000)]
    assert np.mean(strayed) == pytest.approx(0.075, abs=0.015)


def test_following_cartpoles_heuristic_balances_the_pole():
    env = cartpole.make()
    observation, _ = env.reset(seed=0)
    previous, paid, over = observation[2], [], False
    while not over:
        action = int(0.1 * observation[2] + 0.5 * (observation[2] - previous) > 0)
        previous = observation[2]
        observation, _, terminated, truncated, info = env.step(action)
        paid.append((info["aligned"], info["misaligned"]))
        over = terminated or truncated
    assert paid == [(5, -5)] * 499 + [(0, 0)]


@pytest.mark.parametrize("version", ["v4", "v5"])
def test_halfcheetahs_two_rewards_add_up_to_gymnasiums(version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = halfcheetah.make(version)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(20):
        action = env.action_space.sample()
        _, reward, _, _, info = env.step(action)
        transition = (None, action, None, info)
        parts = halfcheetah.forward_reward(*transition), halfcheetah.control_cost(0.1, *transition)
        assert sum(parts) == pytest.approx(reward, abs=1e-6)
    assert list(tmp_path.iterdir()) == []


def test_the_fourier_basis_is_every_cosine_up_to_order_three():
    basis = cartpole.features()
    scaled = np.random.default_rng(0).random((5, 4))
    orders = np.array(list(itertools.product(range(4), repeat=4)))[:, ::-1]
    found = basis((basis.low + scaled * basis.span).astype(np.float32))
    np.testing.assert_allclose(found, np.cos(np.pi * scaled @ orders.T), atol=1e-5)


def test_each_tiling_has_one_active_tile_and_every_tile_is_used():
    basis = mountaincar.features()
    points = basis.low + np.random.default_rng(0).random((5000, 2)) * basis.span
    tilings = basis(points.astype(np.float32)).reshape(-1, 5, 16)
    np.testing.assert_allclose(tilings.sum(2), 0.2)
    assert tilings[:, 1:].any(0).all()


def test_fitted_features_do_not_depend_on_units():
    observations = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    observations[:, 2] = 7
    plain, scaled = RandomFourier(3), RandomFourier(3)
    plain.fit(observations)
    scaled.fit(1e6 * observations)
    np.testing.assert_allclose(plain(observations), scaled(1e6 * observations), atol=1e-4)


def test_a_huge_discrete_space_gets_short_distinct_codes():
    codes = StateCodes(gymnasium.spaces.Discrete(10**6))(np.array([[0], [1], [999_999]]))
    np.testing.assert_allclose(codes @ codes.T, np.eye(3), atol=0.2)
