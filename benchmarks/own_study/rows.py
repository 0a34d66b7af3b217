"""Tasks as a user would write them. A third were kept out of all tuning."""

import math
from dataclasses import dataclass, replace
from typing import Any

from gymnasium.envs.toy_text.frozen_lake import MAPS

from own_study import environments as envs
from rl_tasks import Task

LAKE_TILES = "".join(MAPS["8x8"])
KEY, DOOR = 5, 4
"""MiniGrid's codes for objects."""
CARRIED, AHEAD = 3 * (3 * 7 + 6), 3 * (3 * 7 + 5)
"""The offsets in the flat view of the carried object and the cell ahead. Each cell is (object,
colour, state)."""


@dataclass(frozen=True)
class TaskRow:
    """An environment with its heuristics: one row of the results."""

    environment: envs.Environment
    kind: str
    """The intent of the heuristics: helpful, misleading, partial or conflicting."""
    heuristics: tuple[Any, ...]
    held_out: bool = False

    @property
    def name(self) -> str:
        return f"{self.environment.name} {self.kind}"

    @property
    def task(self) -> Task:
        return replace(self.environment.task, aux_reward={h.__name__: h for h in self.heuristics})


def speed(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Either mountain car: gain momentum."""
    return 10 * abs(next_obs[1])


def closer(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """FrozenLake: move towards the goal, holes or not."""
    return 0.1 * (sum(divmod(next_obs, 8)) - sum(divmod(obs, 8)))


def avoid_holes(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    return -float(LAKE_TILES[next_obs] == "H")


def hurry(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """FrozenLake: a cost for each step, which makes falling into the nearest hole attractive."""
    return -0.05


def shaping(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """LunarLander: its usual reward, without the payment for a landing or a crash."""
    return info["shaping"] / 100


def keep_still(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Acrobot: a penalty on speed, as if to spare the joints."""
    return -(next_obs[4] ** 2 + next_obs[5] ** 2)


def height(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: raise the tip."""
    return next_obs[0]


def spin(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: go fast, as if to help the swing-up. It pays most for never stopping."""
    return 2 * abs(next_obs[2])


def pump(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: push along the motion. That is right low down, and wrong near the top."""
    return math.copysign(0.5, obs[2]) * action[0]


def hang(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: the height, with the wrong sign."""
    return -next_obs[0]


def slow_down(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: a cost on speed. That is right near the top, and wrong low down."""
    return -0.1 * abs(next_obs[2])


def push_right(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """CartPole: push right. That is correct only while the pole falls to the right."""
    return 2.0 * action - 1


def near(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Reacher: minus the distance to the target."""
    return -math.hypot(next_obs[8], next_obs[9])


def stretch(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Reacher: keep the elbow straight, which puts most targets out of reach."""
    return next_obs[1]


def save_energy(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Hopper: a thousand times its own control cost."""
    return -(action @ action)


def subgoals(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """DoorKey: pick up the key and open the door. Undoing either takes the payment back."""
    gain = float(next_obs[CARRIED] == KEY) - float(obs[CARRIED] == KEY)
    if obs[AHEAD] == next_obs[AHEAD] == DOOR:
        gain += float(next_obs[AHEAD + 2] == 0) - float(obs[AHEAD + 2] == 0)
    return 0.2 * gain


def save_fuel(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """MountainCarContinuous: ten times its own control cost."""
    return -(action[0] ** 2)


def approach(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Dock: minus the distance to the berth."""
    return -math.hypot(next_obs[0] - next_obs[4], next_obs[1] - next_obs[5])


def keep_moving(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Dock: go fast, as if to explore."""
    return 5 * math.hypot(next_obs[2], next_obs[3])


def keep_away(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Dock: the distance to the berth, with its minus sign forgotten."""
    return -approach(obs, action, next_obs, info)


def raise_pole(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """SwingUp: the pole's height."""
    return next_obs[2]


def whirl(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """SwingUp: give the pole speed. It pays most for never stopping."""
    return abs(next_obs[4])


ROWS = (
    TaskRow(envs.CONTINUOUS_CAR, "helpful", (speed,)),
    TaskRow(envs.CAR, "helpful", (speed,)),
    TaskRow(envs.LAKE, "helpful", (closer,)),
    TaskRow(envs.LANDER, "helpful", (shaping,)),
    TaskRow(envs.ACROBOT, "misleading", (keep_still,)),
    TaskRow(envs.PENDULUM, "partial", (pump,)),
    TaskRow(envs.PENDULUM, "conflicting", (height, spin)),
    TaskRow(envs.REACHER, "conflicting", (near, stretch)),
    TaskRow(envs.DOOR_KEY, "helpful", (subgoals,), held_out=True),
    TaskRow(envs.HOPPER, "misleading", (save_energy,), held_out=True),
    TaskRow(envs.CARTPOLE, "partial", (push_right,), held_out=True),
    TaskRow(envs.LAKE, "conflicting", (closer, avoid_holes, hurry), held_out=True),
    # A sparser primary reward than Pendulum's, which PPO solves with no heuristic.
    TaskRow(envs.BALANCE, "conflicting", (height, spin)),
    TaskRow(envs.BALANCE, "misleading", (hang,)),
    TaskRow(envs.BALANCE, "partial", (slow_down,)),
    # Budgets in which the primary reward alone is not enough.
    TaskRow(envs.SHORT_BALANCE, "conflicting", (height, spin)),
    TaskRow(envs.DOCK, "conflicting", (approach, keep_moving)),
    TaskRow(envs.CONTINUOUS_CAR, "conflicting", (speed, save_fuel)),
    TaskRow(envs.SHORT_BALANCE, "misleading", (hang,), held_out=True),
    TaskRow(envs.DOCK, "misleading", (keep_away,), held_out=True),
    TaskRow(envs.SWING_UP, "conflicting", (raise_pole, whirl), held_out=True),
)
