"""Small environments whose right answers are known."""

import io
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces


class Counter(gymnasium.Env):
    """Counts its steps in one reused array, and pays the count. An episode has 3 to 6 steps."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = spaces.Discrete(2)

    def __init__(self):
        self.count = np.zeros(1, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count[:], self.length = 0, self.np_random.integers(3, 7)
        return self.count, {}

    def step(self, action):
        self.count += 1
        count = float(self.count[0])
        return self.count, count, bool(count == self.length), False, {"count": count}


class Quiz(gymnasium.Env):
    """Shows random observations, and pays `mark(observation, action)`."""

    def __init__(self, observation_space, action_space, mark, mask=None):
        self.observation_space, self.action_space = observation_space, action_space
        self.mark, self.mask = mark, mask

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.ask()

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = float(self.mark(self.question, action))
        question, info = self.ask()
        return question, reward, True, False, info

    def ask(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.question = self.observation_space.sample()
        return self.question, {"action_mask": self.mask(self.question)} if self.mask else {}


class Corridor(gymnasium.Env):
    """Only `length` steps to the right in a row earn anything."""

    def __init__(self, length):
        self.length = length
        self.observation_space, self.action_space = spaces.Discrete(length + 1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell = self.cell + 1 if action else 0
        return self.cell, float(self.cell == self.length), self.cell == self.length, False, {}


def finish(training):
    while not training.done:
        training.advance()
    return training.result()


def in_float64(batch):
    floats = {k: v for k, v in vars(batch).items() if torch.is_tensor(v) and v.is_floating_point()}
    return replace(batch, **{name: value.double() for name, value in floats.items()})


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def exit_code(command, *arguments, renders=False):
    """Run a command. Rendering its plots takes most of a short run's time, so it is optional."""
    plots = nullcontext() if renders else patch("matplotlib.figure.Figure.savefig")
    with pytest.raises(SystemExit) as stop, torch.random.fork_rng(), plots:
        command(list(map(str, arguments)))
    return stop.value.code
