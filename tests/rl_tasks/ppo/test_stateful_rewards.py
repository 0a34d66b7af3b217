"""A reward function that remembers is noticed, and one that only varies is not."""

import itertools
import random
import threading

import numpy as np
import pytest

import bilevel
from rl_tasks import Task, Training


class Progress:
    def __init__(self):
        self.before, self.calls = 0.0, 0

    def __call__(self, obs, action, next_obs, info):
        gain, self.before, self.calls = next_obs[0] - self.before, next_obs[0], self.calls + 1
        return gain


def first_rollout(heuristic, **settings):
    settings |= {"rollout_steps": 32, "hidden": 4}
    training = Training(Task("Pendulum-v1", heuristic), "ppo-naive", steps=8192, settings=settings)
    training.advance()
    training.close()
    return training.progress


def test_a_heuristic_that_remembers_is_named_and_left_as_it_was():
    heuristic = Progress()
    with pytest.warns(bilevel.BilevelWarning, match="'aux' depends on the step that it saw before"):
        steps = first_rollout(heuristic)
    assert heuristic.calls == steps


def test_there_is_no_false_alarm(recwarn):
    rng, calls, lock = np.random.default_rng(0), itertools.count(1), threading.Lock()
    first_rollout(Progress(), envs=1)
    first_rollout(
        {
            "own noise": lambda *step: rng.normal(),
            "outside noise": lambda *step: random.SystemRandom().random(),
            "fading": lambda obs, *rest: obs[0] / next(calls),
            "cannot be copied": lambda *step: float(lock.locked()),
        }
    )
    assert not [w for w in recwarn if w.category is bilevel.BilevelWarning]
