import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import rl_tasks
from tests.rl_tasks.toys import Quiz

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")

REPLAY = {"warmup_episodes": 6, "inner_steps": 2, "initial_trust": 1}


def quiz(actions, mark, **more):
    """It fails on an action outside its space."""
    return rl_tasks.Task(
        lambda: Quiz(spaces.Box(-1, 1), actions, mark), lambda o, *_: o[0], max_steps=1, **more
    )


class Masked(nn.Linear):
    def forward(self, observations):
        return super().forward(observations).masked_fill(torch.arange(3) == 1, -torch.inf)


@pytest.mark.parametrize(
    ("solver", "settings"),
    [
        ("neumann", {}),
        ("unrolled", {}),
        ("gmres", {"entropy_in_return": True}),
        ("cg", {"authors_details": True, "warmup_learning": True, "normalise_gradient": True}),
    ],
)
def test_an_action_masked_by_minus_infinity_is_never_taken(solver, settings):
    task = quiz(spaces.Discrete(3), lambda o, a: a + 1, policy=Masked(1, 3))
    settings = REPLAY | {"entropy": 0.1} | settings
    run = rl_tasks.train(task, solver=solver, episodes=30, settings=settings)
    assert set(run.returns) == {1, 3}
    assert np.isfinite(run.trust["aux"])
    assert run.trust["aux"] != pytest.approx(1)


@pytest.mark.parametrize(
    "actions",
    [
        spaces.Box(0.1, np.inf, (2,)),
        spaces.Box(-np.inf, -0.1, ()),
        spaces.Box(0, 255, (2,), np.uint8),
        spaces.Box(0, np.inf, (2,), np.int64),
        spaces.Box(0, 2**63 - 1, (8,), np.int64),
    ],
    ids=["from", "up to", "bytes", "integers from", "largest"],
)
def test_actions_stay_in_a_box(actions):
    run = rl_tasks.train(quiz(actions, lambda o, a: np.max(a) % 7), episodes=15, settings=REPLAY)
    assert len(set(run.returns)) > 1
    assert actions.contains(run.policy([0.5]))
