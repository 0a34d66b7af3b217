import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import bilevel
import rl_tasks
from rl_tasks import Task
from tests.fixtures.mixed_task import Weighted
from tests.rl_tasks.toys import Corridor

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")

SHORT = {"warmup_episodes": 4, "fresh_episodes": 2, "inner_steps": 2}


class Counter(gymnasium.Env):
    """Counts its steps in one reused array. Its episodes have 3 and 5 steps in turn."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = spaces.Discrete(2)

    def __init__(self, reward=1.0):
        self.count, self.length, self.reward = np.zeros(1, np.float32), 5, reward

    def reset(self, *, seed=None, options=None):
        self.count[:], self.length = 0, 8 - self.length
        return self.count, {}

    def step(self, action):
        self.count += 1
        return self.count, self.reward, bool(self.count[0] == self.length), False, {}


class AnySpaces(gymnasium.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), float(np.sum(action)), False, False, {}


def short_run(task, **options):
    return rl_tasks.train(task, episodes=8, settings=SHORT, **options)


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (spaces.Box(-np.inf, np.inf, (3,)), spaces.Discrete(3, start=-1)),
        (spaces.Box(0, 255, (8, 8, 3), np.uint8), spaces.Box(2, 5, (2, 2))),
        (
            spaces.Discrete(4, start=10),
            spaces.Box(np.float32([-np.inf, 0]), np.float32([np.inf, 1])),
        ),
        (spaces.Discrete(10**6), spaces.Box(0, 3, (2,), np.int64)),
        (spaces.Box(-1e9, 1e9, (), np.float64), spaces.Box(-1, 1, ())),
    ],
    ids=["unbounded", "image", "offset", "huge", "scalar"],
)
def test_any_box_or_discrete_spaces_work(observations, actions):
    run = short_run(Task(lambda: AnySpaces(observations, actions), max_steps=5))
    assert run.env_steps == 40
    assert actions.contains(run.policy(observations.sample()))
    assert "no heuristic" in run.explain()


def test_a_continuous_policy_learns():
    def make():
        return AnySpaces(spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-2, 2, (1,)))

    run = rl_tasks.train(Task(make, max_steps=10), episodes=90, settings={"learner": "replay"})
    assert abs(run.returns[:30].mean()) < 3
    assert run.evaluate(10).mean() > 12


@pytest.mark.parametrize("autoreset", [False, True])
def test_no_transition_spans_a_reset_though_the_array_is_reused(autoreset):
    seen = []

    def record(obs, action, next_obs, info):
        seen.append((obs[0], next_obs[0]))
        return 0

    def make():
        return gymnasium.wrappers.Autoreset(Counter()) if autoreset else Counter()

    training = rl_tasks.Training(Task(make, record, max_steps=9), settings=SHORT)
    training.advance()
    assert seen == [(0, 1), (1, 2), (2, 3), (0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]
    stored = [episode["observations"] for episode in training.state_dict()["learner"]["buffer"]]
    assert [each.flatten().tolist() for each in stored] == [[0, 1, 2, 3], [0, 1, 2, 3, 4, 5]]


def test_memory_follows_the_steps_played_and_the_buffer_size():
    settings = SHORT | {"buffer_episodes": 4}
    training = rl_tasks.Training(Task(Counter, max_steps=10**12), settings=settings)
    for _ in range(5):
        training.advance()
    assert sum(len(e["actions"]) for e in training.state_dict()["learner"]["buffer"]) == 16


def test_each_heuristic_earns_its_own_trust():
    def lean_into_the_fall(obs, action, next_obs, info):
        return 1 if action == (obs[2] + obs[3] > 0) else -1

    heuristics = {"good": lean_into_the_fall, "bad": lambda *step: -lean_into_the_fall(*step)}
    slow = {"learner": "replay", "policy_lr": 0.002}  # trust stops once every episode succeeds
    run = rl_tasks.train(Task("CartPole-v1", heuristics, max_steps=60), episodes=110, settings=slow)
    assert run.trust["good"] > 0.15 > -0.15 > run.trust["bad"]
    assert "'bad' was distrusted" in run.explain()
    assert run.returns[-20:].mean() > 50


@pytest.mark.parametrize("sign", [1, -1])
def test_with_a_constant_primary_reward_a_heuristic_is_tried_both_ways(sign, monkeypatch):
    monkeypatch.setattr("rl_tasks.paper.barfi_state.MIN_TRIAL_STEPS", 0)
    task = Task(
        partial(Corridor, 12),
        lambda obs, action, next_obs, info: sign * (action - 0.5),
        max_steps=14,
    )
    run = rl_tasks.train(task, episodes=220, settings={"learner": "replay"})
    assert run.returns[:30].sum() == 0
    assert run.returns[-20:].mean() > 0.7
    assert run.trust["aux"] * sign > 0.15


@pytest.mark.parametrize("solver", ["neumann", "unrolled"])
def test_a_users_modules_are_trained_as_copies(solver):
    policy = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 2))
    reward, start = Weighted(), policy[0].weight.clone()
    task = Task("CartPole-v1", lambda o, a, n, info: a, policy=policy, reward=reward)
    run = short_run(task, solver=solver)
    assert torch.equal(policy[0].weight, start)
    assert not torch.equal(run.policy.network[0].weight, start)
    assert reward.weight.item() == 0.5 != run.reward.module.weight.item()
    assert run.history[-1]["trust_aux"] == pytest.approx(run.reward.module.weight.item())


def test_a_primary_reward_replaces_the_environments():
    run = short_run(Task(Counter, primary_reward=lambda o, a, n, info: n, max_steps=9))
    assert run.returns[:2].tolist() == [6, 15]


def test_the_wrapper_pays_the_learned_reward():
    training = rl_tasks.Training(
        Task(Counter, [lambda o, a, n, i: n[0]], max_steps=9), settings=SHORT
    )
    for _ in range(4):
        rows = training.advance()
    env = training.result().wrap(Counter())
    env.reset()
    steps = [env.step(0) for _ in range(3)]
    assert sum(step[1] for step in steps) == pytest.approx(rows[0]["learned_return"], rel=1e-4)
    assert [step[4]["primary_reward"] for step in steps] == [1, 1, 1]


def test_the_policy_and_the_reward_can_be_pickled():
    run = short_run("cartpole-aligned")
    policy, reward = pickle.loads(pickle.dumps((run.policy, run.reward)))
    observation = np.float32([0, 0.1, 0.05, 0.2])
    assert policy(observation) == run.policy(observation)
    assert reward(observation, 1, 5) == run.reward(observation, 1, 5)
    rng = np.random.default_rng(0)
    assert {policy(observation, rng) for _ in range(50)} == {0, 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"env": lambda: AnySpaces(spaces.Dict(note=spaces.Text(3)), spaces.Discrete(2))},
            r"observation space\['note'\], a Text, is not supported",
        ),
        ({"env": lambda: AnySpaces(spaces.Discrete(2), spaces.Text(2))}, "action space"),
        ({"env": Counter}, "no time limit"),
        ({"env": "CartPol-v1"}, "cannot make"),
        ({"env": Counter()}, "function that makes"),
        (
            {"env": lambda: Counter(np.nan), "max_steps": 9},
            "The environment returned the reward nan",
        ),
        ({"aux_reward": {"speed": lambda *step: np.inf}}, "'speed' returned the reward inf"),
        ({"aux_reward": lambda *step: None}, "must be one number"),
        ({"aux_reward": lambda obs, *rest: obs}, "must be one number"),
        ({"aux_reward": lambda obs: 0}, r"function of \(obs, action, next_obs, info\)"),
        ({"aux_reward": 1.0}, "must be a function"),
        ({"max_steps": 0}, "positive integer"),
        ({"policy": nn.Linear(4, 3)}, r"shape \(2, 2\), not \(2, 3\)"),
        ({"policy": nn.Linear(5, 2)}, "it raised"),
    ],
)
@pytest.mark.parametrize("method", ["ppo-naive", "reinforce-naive"])
def test_a_faulty_task_gets_a_clear_error_in_the_first_episode(arguments, message, method):
    with pytest.raises(bilevel.BilevelError, match=message):
        rl_tasks.train(Task(**{"env": "CartPole-v1", **arguments}), method, episodes=1)
