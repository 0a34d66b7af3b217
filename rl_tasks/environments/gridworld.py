"""A walk across the unit square, registered with Gymnasium as `rl_tasks/GridWorld-v0`."""

from typing import Any

import gymnasium
import numpy as np

from rl_tasks.environments.compiled import LinearPolicy, play_linear
from rl_tasks.features import Basis, fourier
from rl_tasks.jit import jit
from rl_tasks.paper.collector import Played
from rl_tasks.spaces import Array

HEURISTICS = ("aligned", "misaligned", "partial")
LIMIT = 50
START, GOAL_LOW, GOAL_HIGH = 0.125, 0.75, 0.99
STRIDE, SLIP = 0.045, 0.1
NEAR_START = 0.8
"""The partial heuristic misleads where x + y is below this."""


@jit()
def heuristics_at(x: float, y: float) -> tuple[float, float, float]:
    """Return what each of `HEURISTICS` pays for one sub-step that ends at (x, y)."""
    goal = (GOAL_LOW + GOAL_HIGH) / 2
    manhattan = abs(x - goal) + abs(y - goal)
    return (
        -((x - goal) ** 2) - (y - goal) ** 2,
        50.0 if 0.4 <= x <= 0.6 and 0.4 <= y <= 0.6 else 0.0,
        manhattan if x + y < NEAR_START else -manhattan,
    )


@jit()
def _step(position: Array, action: int, chance: float, heuristics: Array) -> tuple[float, bool]:
    if chance < SLIP:
        action = int(4 * chance / SLIP)
    axis, stride = action // 2, STRIDE if action % 2 else -STRIDE
    for _ in range(4):
        blocked = not 0 <= position[axis] + stride <= 1
        if not blocked:
            position[axis] += stride
        for index, value in enumerate(heuristics_at(position[0], position[1])):
            heuristics[index] += value
        if GOAL_LOW <= position[0] <= GOAL_HIGH and GOAL_LOW <= position[1] <= GOAL_HIGH:
            return 99.9, True
        if blocked:
            break
    return -0.1, False


class GridWorld(gymnasium.Env[Array, np.int64]):
    """Actions 0 to 3 go left, right, down and up. A step costs 0.1, and the goal pays 100."""

    def __init__(self) -> None:
        self.observation_space = gymnasium.spaces.Box(0, 1, (2,), np.float32)
        self.action_space = gymnasium.spaces.Discrete(4)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.steps = np.full(2, START), 0
        return self.state.astype(np.float32), {}

    def step(self, action: np.int64) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        heuristics = np.zeros(len(HEURISTICS), np.float32)
        reward, terminated = _step(self.state, int(action), self.np_random.random(), heuristics)
        info = dict(zip(HEURISTICS, heuristics.tolist(), strict=True))
        self.steps += 1
        if terminated or self.steps == LIMIT:
            info["misaligned"] = 0.0
        return self.state.astype(np.float32), reward, terminated, False, info


def make() -> gymnasium.Env[Any, Any]:
    return gymnasium.make("rl_tasks/GridWorld-v0")


def features() -> Basis:
    return Basis([0.0, 0.0], [1.0, 1.0])


@jit()
def play(state: Array, chance: Array, policy: LinearPolicy) -> Played:
    played = play_linear(_step, fourier, state, chance, 3, policy)
    played[3][-1, 1] = 0.0
    return played
