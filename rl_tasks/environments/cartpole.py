"""`CartPole-v1`, with heuristics that reward following or defying a PD controller."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from rl_tasks.environments.compiled import LinearPolicy, play_linear
from rl_tasks.features import Basis, fourier
from rl_tasks.jit import jit
from rl_tasks.paper.collector import Played
from rl_tasks.spaces import Array

HEURISTICS = ("aligned", "misaligned")
LIMIT = 500
MAX_POSITION, MAX_ANGLE = 2.4, 12 * 2 * math.pi / 360


@jit()
def _agreement(angle: float, previous_angle: float, action: int) -> float:
    push_right = 0.1 * angle + 0.5 * (angle - previous_angle) > 0
    return 5.0 if push_right == (action == 1) else -1.0


class _WithHeuristics(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.angle = self.previous_angle = float(observation[2])
        return observation, info

    def step(self, action: int) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        agreement = _agreement(self.angle, self.previous_angle, int(action))
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.previous_angle, self.angle = self.angle, float(observation[2])
        if terminated or truncated:
            agreement = 0.0
        info = {**info, "aligned": agreement, "misaligned": -agreement}
        return observation, reward, terminated, truncated, info


def make() -> gymnasium.Env[Any, Any]:
    return _WithHeuristics(gymnasium.make("CartPole-v1"))


def features() -> Basis:
    return Basis([-2.4, -3.5, -0.2095, -3.5], [2.4, 3.5, 0.2095, 3.5])


@jit()
def _step(state: Array, action: int, chance: float, heuristics: Array) -> tuple[float, bool]:
    """One Euler step of the equations of Florian (2007), with Gymnasium's constants."""
    position, velocity, angle, spin, previous_angle = state
    heuristics[0] = _agreement(angle, previous_angle, action)
    heuristics[1] = -heuristics[0]

    gravity, pole_mass, mass, half_pole, dt = 9.8, 0.1, 1.1, 0.5, 0.02
    cos, sin = math.cos(angle), math.sin(angle)
    push = ((10.0 if action == 1 else -10.0) + pole_mass * half_pole * spin**2 * sin) / mass
    spin_rate = (gravity * sin - cos * push) / (half_pole * (4 / 3 - pole_mass * cos**2 / mass))
    state[0] = position + dt * velocity
    state[1] = velocity + dt * (push - pole_mass * half_pole * spin_rate * cos / mass)
    state[2] = angle + dt * spin
    state[3] = spin + dt * spin_rate
    state[4] = angle
    return 1.0, abs(state[0]) > MAX_POSITION or abs(state[2]) > MAX_ANGLE


@jit()
def play(state: Array, chance: Array, policy: LinearPolicy) -> Played:
    played = play_linear(_step, fourier, np.append(state, state[2]), chance, 2, policy)
    played[3][-1] = 0.0
    return played
