"""The dynamics of `MountainCar-v0`, with a reward of 1 at the goal and 2,000 steps to get there."""

import math
from typing import Any

import gymnasium
from gymnasium.utils import RecordConstructorArgs

from rl_tasks.environments.compiled import LinearPolicy, play_linear
from rl_tasks.features import Basis, QuarterTiles, quarter_tiles, tiles
from rl_tasks.jit import jit
from rl_tasks.paper.collector import Played
from rl_tasks.spaces import Array

HEURISTICS = ("aligned", "partial", "aligned_before", "partial_before")
"""The first two read the velocity after the step. Revision 1 of the tasks uses the last two, which
read the velocity before it."""
LIMIT = 2000
LEFT_WALL, RIGHT_WALL, GOAL, MAX_SPEED = -1.2, 0.6, 0.5, 0.07


@jit()
def _heuristics(before: float, after: float, action: int) -> tuple[float, float, float, float]:
    return (
        1.0 if after * (action - 1) > 0 else -1.0,
        10 * abs(after),
        1.0 if before * (action - 1) > 0 else -1.0,
        10 * abs(before),
    )


class _Sparse(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self.velocity = 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: int) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        before, self.velocity = self.velocity, float(observation[1])
        last = terminated or truncated
        values = (0.0,) * 4 if last else _heuristics(before, self.velocity, int(action))
        info = {**info, **dict(zip(HEURISTICS, values, strict=True))}
        return observation, float(terminated), terminated, truncated, info


def make() -> gymnasium.Env[Any, Any]:
    return _Sparse(gymnasium.make("MountainCar-v0", max_episode_steps=LIMIT))


def features() -> Basis:
    return Basis([LEFT_WALL, -MAX_SPEED], [RIGHT_WALL, MAX_SPEED], tiled=True)


def authors_features() -> Basis:
    return QuarterTiles([LEFT_WALL, -MAX_SPEED], [GOAL, MAX_SPEED], tiled=True)


@jit()
def _step(state: Array, action: int, chance: float, heuristics: Array) -> tuple[float, bool]:
    position, velocity = state
    velocity += 0.001 * (action - 1) - 0.0025 * math.cos(3 * position)
    velocity = min(max(velocity, -MAX_SPEED), MAX_SPEED)
    position = min(max(position + velocity, LEFT_WALL), RIGHT_WALL)
    if position == LEFT_WALL:
        velocity = max(velocity, 0.0)
    for index, value in enumerate(_heuristics(state[1], velocity, action)):
        heuristics[index] = value
    state[0], state[1] = position, velocity
    arrived = position >= GOAL and velocity >= 0
    return 1.0 if arrived else 0.0, arrived


@jit()
def play(state: Array, chance: Array, policy: LinearPolicy) -> Played:
    played = play_linear(_step, tiles, state, chance, 4, policy)
    played[3][-1] = 0.0
    return played


@jit()
def authors_play(state: Array, chance: Array, policy: LinearPolicy) -> Played:
    played = play_linear(_step, quarter_tiles, state, chance, 4, policy)
    played[3][-1] = 0.0
    return played
