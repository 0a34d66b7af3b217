"""The `paper` preset does what the authors' experiments do where the paper is silent."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch

import rl_tasks
from rl_tasks.environments import mountaincar
from tests.rl_tasks.toys import finish

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")

SWEEPS = sorted((Path(__file__).parents[3] / "configs/paper").glob("*.toml"))


def paper(task, episodes, method="barfi", **settings):
    return rl_tasks.Training(task, method, None, 1000, episodes, "paper", settings)


def weights(training):
    return training.result().policy.network.weight.detach()


def test_the_aligned_mountaincar_is_solved():
    assert finish(paper("mountaincar-aligned", 150)).returns[-50:].mean() > 0.95


@pytest.mark.parametrize(
    ("task", "changes"),
    [
        ("cartpole-aligned", {}),
        ("mountaincar-aligned", {"batch_episodes": 2}),
        ("cartpole-aligned", {"normalise_gradient": True, "optimizer": "adam"}),
    ],
)
def test_the_direct_inner_steps_are_the_trainers(task, changes):
    short = {"warmup_episodes": 3, "fresh_episodes": 1, "curvature_episodes": 2, "inner_steps": 3}
    short |= {"warmup_steps": 2, "policy_lr": 0.001, **changes}
    fast, slow = (paper(task, 5, compiled=compiled, **short) for compiled in (True, False))
    start = weights(fast)
    finish(fast), finish(slow)
    assert (weights(fast) - start).abs().max() > 0.005
    torch.testing.assert_close(weights(fast), weights(slow), rtol=0, atol=1e-5)


def test_a_normalised_hypergradient_has_unit_norm_however_far_its_series_grows():
    settings = {"warmup_episodes": 3, "warmup_steps": 0, "discount_lr": 0, "reward_lr": 0.5}
    settings |= {"normalise_gradient": True, "optimizer": "sgd", "reward_heads": "scalar"}
    solver = {"name": "neumann", "step": 1e3}
    training = rl_tasks.Training("gridworld-aligned", "barfi", solver, 0, 6, "paper", settings)
    finish(training)
    moved = training.problem.hyper.reward.level.detach() - torch.tensor([0.0, 1.0, 1.0])
    assert moved.norm() == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("method", ["barfi", "reinforce-naive"])
def test_the_policy_starts_as_a_random_linear_layer(method):
    assert weights(paper("cartpole-aligned", 1, method)).abs().max() == pytest.approx(1 / 16, 0.05)


def test_the_outer_batch_has_four_episodes_and_divides_by_the_limit_plus_one():
    training = paper("gridworld-aligned", 6, warmup_episodes=6, warmup_steps=1)
    finish(training)
    batch = training.problem.outer_data(training.problem.params)
    assert ((~batch.continues).sum(), batch.weight) == (4, 1 / (4 * 51))


def test_rmsprop_does_not_start_again_after_the_warm_up():
    before, after = (
        paper("cartpole-aligned", 60, warmup_episodes=60, warmup_steps=steps, policy_lr=0.001)
        for steps in (0, 1)
    )
    finish(before), finish(after)
    # A new RMSprop's first step moves every entry by ten times its rate.
    assert 0 < (weights(after) - weights(before)).abs().median() < 0.0099


def test_with_no_extra_steps_the_reward_is_updated_before_the_policy():
    training = paper("mountaincar-partial", 9, warmup_episodes=3)
    first, start = training.advance(), weights(training)
    assert training.advance()[0]["discount"] != first[0]["discount"]
    assert weights(training).equal(start)
    training.advance()
    assert not weights(training).equal(start)


@pytest.mark.parametrize("family", ["reinforce", "actor-critic"])
def test_a_baselines_entropy_term_keeps_its_policy_undecided(family):
    key, spreads = f"{family.replace('-', '_')}_entropy", []
    for entropy in (0, 1000):
        training = paper("cartpole-misaligned", 30, f"{family}-naive", **{key: entropy})
        network = finish(training).policy.network
        spreads.append(torch.diff(network.weight, dim=0).norm())
    assert spreads[1] < spreads[0]


def test_reinforce_learns_from_every_third_episode():
    thirds, each = (
        paper("cartpole-aligned", 3, "reinforce-naive", reinforce_every=every) for every in (3, 1)
    )
    start = weights(thirds)
    assert (len(thirds.advance()), len(each.advance())) == (3, 1)
    # One step of a new RMSprop moves an entry by ten times its rate.
    assert (weights(thirds) - start).abs().max() == pytest.approx(0.01, rel=1e-3)


def test_only_the_authors_tiles_tell_the_sign_of_a_small_velocity():
    states = np.array([[-0.5, -1e-4], [-0.5, 1e-4]], np.float32)
    theirs, ours = mountaincar.authors_features()(states), mountaincar.features()(states)
    assert theirs[0].nonzero()[0].tolist() == [5, 25, 42, 58, 74]
    assert theirs[1].nonzero()[0].tolist() == [9, 25, 42, 58, 74]
    assert (ours[0] == ours[1]).all()


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.stem)
def test_the_preset_is_a_point_of_the_authors_sweep(path):
    config = tomllib.loads(path.read_text())
    training = rl_tasks.Training(config["task"], preset="paper")
    for key, choices in config["tune"]["space"].items():
        table, name = key.split(".")
        assert getattr(getattr(training, table), name) in choices, key
