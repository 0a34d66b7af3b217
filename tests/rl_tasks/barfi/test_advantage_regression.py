"""The regression, on a walk whose policy hardly learns, so that the correlations stay fixed."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

from rl_tasks import Task, Training
from tests.rl_tasks.toys import finish, through_a_file


class Walk(gymnasium.Env):
    """Steps left or right, and is drawn back to the middle."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.place = 0.8 * self.place + 2 * action - 1
        return np.float32([self.place]), 0.0, False, False, {"noise": self.np_random.normal()}


def place(obs, action, next_obs, info):
    return next_obs[0]


def far_right(obs, action, next_obs, info):
    return float(next_obs[0] > 2.5)


def training(heuristics, primary=far_right, **settings):
    slow = {"initial_trust": 0.0, "evidence_gain": 0, "policy_lr": 1e-6, "discount": 0.7}
    task = Task(Walk, heuristics, primary_reward=primary, max_steps=50)
    return Training(task, steps=6144, settings=slow | {"hidden": 4, "epochs": 1} | settings)


def trust_at(run, steps):
    while run.progress < steps:
        run.advance()
    return run.result().trust


@pytest.mark.parametrize(("scale", "amount"), [(1, "More"), (-1000, "Less")])
def test_a_heuristic_gets_a_weight_while_it_predicts_a_rare_reward(scale, amount):
    run = training({"place": lambda *s: scale * place(*s), "idle": lambda *s: s[3]["noise"]})
    trust = trust_at(run, 2048)
    assert np.sign(scale) * trust["place"] > 2
    assert abs(trust["idle"]) < 0.3

    ended = finish(run)
    assert ended.trust == {"place": 0, "idle": 0}
    about_place, about_idle = ended.explain().splitlines()[:2]
    assert f"{amount} of it predicted the rare primary reward" in about_place
    assert "predicted" not in about_idle


@pytest.mark.parametrize(
    ("primary", "settings"), [(place, {}), (far_right, {"foresight_gain": 0})], ids=["dense", "off"]
)
def test_a_weight_stays_if_the_reward_is_dense_or_the_regression_is_off(primary, settings):
    assert trust_at(training(place, primary, **settings), 1024) == {"aux": 0}


def test_the_regression_is_resumed():
    run, resumed = training(place), training(place)
    trust_at(run, 768)
    resumed.load_state_dict(through_a_file(run.state_dict()))
    assert trust_at(resumed, 1280) == trust_at(run, 1280) != {"aux": 0}
