"""Two small simulators, such as a user might write for a problem of their own."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

Step = tuple[Any, float, bool, bool, dict[str, Any]]


class Dock(gymnasium.Env):
    """A puck with two thrusters, paid for each step that it rests at a berth.

    It sees its position, its velocity and the berth's position.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (6,))
    action_space = spaces.Box(-1, 1, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._place, self._berth = (complex(*self.np_random.uniform(-1, 1, 2)) for _ in range(2))
        self._velocity = 0j
        return self._seen(), {}

    def step(self, action: Any) -> Step:
        self._velocity = 0.9 * self._velocity + 0.2 * complex(*action.tolist())
        self._place += 0.1 * self._velocity
        docked = abs(self._place - self._berth) < 0.08 and abs(self._velocity) < 0.3
        return self._seen(), float(docked), False, False, {}

    def _seen(self) -> Any:
        points = np.array([self._place, self._velocity, self._berth], np.complex64)
        return points.view(np.float32)


class SwingUp(gymnasium.Env):
    """CartPole's cart and pole, from any angle and between walls. Paid while the pole is held up.

    It sees the cart's position and speed, the angle's cosine and sine, and the pole's speed.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (5,))
    action_space = spaces.Discrete(3)
    TICK, WALL = 0.04, 2.4

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._place = self._speed = self._turning = 0.0
        self._angle = self.np_random.uniform(-math.pi, math.pi)
        return self._seen(), {}

    def step(self, action: Any) -> Step:
        cos, sin = math.cos(self._angle), math.sin(self._angle)
        push = (10 * (action - 1) + 0.05 * self._turning**2 * sin) / 1.1
        swing = (9.8 * sin - cos * push) / (2 / 3 - 0.05 * cos**2 / 1.1)
        self._speed += self.TICK * (push - 0.05 * swing * cos / 1.1)
        self._turning += self.TICK * swing
        self._place += self.TICK * self._speed
        self._angle += self.TICK * self._turning
        if abs(self._place) > self.WALL:
            self._place, self._speed = math.copysign(self.WALL, self._place), 0.0
        held = math.cos(self._angle) > 0.99 and abs(self._turning) < 0.5
        return self._seen(), float(held), False, False, {}

    def _seen(self) -> Any:
        angle = math.cos(self._angle), math.sin(self._angle)
        return np.array([self._place, self._speed, *angle, self._turning], np.float32)
