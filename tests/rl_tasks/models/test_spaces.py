import pickle
from copy import deepcopy

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import bilevel
import rl_tasks
from rl_tasks import Task
from tests.rl_tasks.toys import Quiz

BIT = spaces.Discrete(2)


def quiz(observations, actions, mark, mask=None, **fields):
    return Task(lambda: Quiz(deepcopy(observations), actions, mark, mask), max_steps=1, **fields)


def trained(task, steps=900):
    return rl_tasks.train(task, "ppo-primary", steps=steps)


@pytest.mark.parametrize(
    ("space", "answer"),
    [
        (spaces.Dict(a=spaces.Box(-1, 1, (2,)), b=spaces.Dict(c=BIT)), lambda o: o["b"]["c"]),
        (spaces.Tuple([spaces.Discrete(3, start=5), BIT]), lambda o: o[0] == 6),
        (spaces.MultiDiscrete([[3, 2]], start=[[-1, 4]]), lambda o: o[0, 0] == 0),
        (spaces.MultiBinary([2, 2]), lambda o: o[1, 0]),
        (spaces.Box(-1e9, 1e9, (), np.float64), lambda o: o > 0),
    ],
    ids=["dict", "tuple", "multi-discrete", "multi-binary", "scalar"],
)
def test_it_learns_from_any_observations(space, answer):
    assert trained(quiz(space, BIT, lambda o, a: a == answer(o))).evaluate(40).mean() > 0.85


@pytest.mark.parametrize(
    ("space", "mark"),
    [
        (spaces.Discrete(3, start=-1), lambda o, a: a == o - 1),
        (spaces.MultiDiscrete([2, 3], start=[0, 7]), lambda o, a: np.mean(a == [o, 9 - o])),
        (spaces.MultiBinary(3), lambda o, a: np.mean(a == [o, 1 - o, 1])),
        (
            spaces.Dict(a=spaces.Box(2, 4, (1, 1)), b=spaces.Tuple([BIT])),
            lambda o, a: ((a["a"].item() > 3) == o) / 2 + (a["b"][0] != o) / 2,
        ),
        (spaces.Box(100, np.inf, ()), lambda o, a: (a > 101) == o),
        (spaces.Box(-np.inf, -5, (1,)), lambda o, a: (a[0] < -6) == o),
        (spaces.Box(0, 3, (1,), np.uint8), lambda o, a: (a[0] > 1) == o),
    ],
    ids=["offset", "multi-discrete", "multi-binary", "dict", "from", "up to", "integers"],
)
def test_it_learns_any_actions_and_keeps_them_in_the_space(space, mark):
    policy = pickle.loads(pickle.dumps(trained(quiz(BIT, space, mark), 500).policy))
    assert [mark(bit, policy(bit)) for bit in (0, 1)] == [1, 1]
    assert space.contains(policy(0, np.random.default_rng(0)))


class Halves(spaces.Box):
    """Dark, but for one bright square on the left or on the right."""

    def sample(self):
        image, (row, column) = np.zeros((12, 12), np.uint8), self.np_random.integers(2, size=2)
        image[6 * row : 6 * row + 3, 7 * column : 7 * column + 3] = 255
        return image.reshape(self.shape)


@pytest.mark.parametrize("shape", [(12, 12, 1), (1, 12, 12)])
def test_an_image_gets_a_cnn_that_learns_beside_other_parts(shape):
    space = spaces.Dict(image=Halves(0, 255, shape, np.uint8), other=spaces.Box(-1, 1, (2,)))
    run = trained(quiz(space, BIT, lambda o, a: a == o["image"].squeeze()[:, 6:].any()), 400)
    assert any(isinstance(layer, nn.Conv2d) for layer in run.policy.network.modules())
    assert run.evaluate(20).mean() > 0.85


def test_a_users_network_gets_the_parts_by_name_and_unscaled():
    class Network(nn.Linear):
        def forward(self, observations):
            assert observations["bit"].dtype == torch.int64
            assert observations["far"].min() >= 50
            return super().forward(20 * observations["bit"][:, None].float() - 10)

    space = spaces.Dict(bit=BIT, far=spaces.Box(50, 60, (2, 2)))
    network = Network(1, 2)
    nn.init.zeros_(network.weight)
    run = trained(quiz(space, BIT, lambda o, a: a == o["bit"], policy=network))
    assert run.evaluate(20).mean() > 0.85
    assert not network.weight.any()


@pytest.mark.parametrize(
    ("space", "mask", "obeys"),
    [
        (spaces.Discrete(3), lambda o: np.int8([o, 1 - o, 1]), lambda o, a: a != o),
        (
            spaces.MultiDiscrete([2, 2]),
            lambda o: (np.int8([o, 1 - o]), np.int8([1, 1])),
            lambda o, a: a[0] != o,
        ),
        (spaces.MultiDiscrete([2, 2]), lambda o: [True, True, o, not o], lambda o, a: a[1] != o),
        (spaces.MultiBinary(2), lambda o: np.int8([o, 2]), lambda o, a: a[0] == o),
        (
            spaces.Dict(a=spaces.Box(-1, 1), b=BIT),
            lambda o: {"a": None, "b": np.int8([o, 1 - o])},
            lambda o, a: a["b"] != o,
        ),
    ],
    ids=["discrete", "nested", "flat", "bits", "dict"],
)
def test_a_masked_action_is_never_taken(space, mask, obeys):
    run = trained(quiz(BIT, space, obeys, mask), 200)
    assert run.returns.all()
    assert run.evaluate(20).all()
    rng = np.random.default_rng(0)
    assert all(obeys(bit, run.policy(bit, rng, mask(bit))) for bit in (0, 1) * 10)


def test_a_policy_keeps_to_the_masks_that_it_knew_when_it_is_given_none():
    task = quiz(spaces.Discrete(4), spaces.Discrete(4), lambda o, a: 0, lambda o: np.arange(4) == o)
    policy = trained(task, 500).policy
    assert list(map(policy, range(4))) == [0, 1, 2, 3]


def test_a_mask_of_the_wrong_size_is_named():
    with pytest.raises(bilevel.ProblemError, match=r"action_mask.* has 3 entries.* needs 2"):
        trained(quiz(BIT, BIT, lambda o, a: 0, lambda o: np.ones(3)))


@pytest.mark.parametrize("method", ["ppo-primary", "barfi", "reinforce-primary"])
def test_a_users_network_may_mask_with_minus_infinity(method):
    class Masked(nn.Linear):
        def forward(self, observations):
            return super().forward(observations).masked_fill(torch.arange(3) == 1, -torch.inf)

    task = quiz(spaces.Box(-1, 1), spaces.Discrete(3), lambda o, a: a + 1, policy=Masked(1, 3))
    run = rl_tasks.train(task, method, episodes=40, settings={"entropy": 0.01})
    assert set(run.returns) == {1, 3}


def test_the_replay_learner_sends_other_spaces_to_ppo():
    with pytest.raises(bilevel.ProblemError, match="Use PPO"):
        rl_tasks.Training(Task("Blackjack-v1", max_steps=20), "reinforce-primary")
