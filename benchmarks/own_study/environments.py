"""The environments, each with its primary reward, its budget and the length of its evaluation."""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import DtypeObservation, FlattenObservation

from own_study.simulators import Dock, SwingUp
from rl_tasks import Task


@dataclass(frozen=True)
class Environment:
    name: str
    task: Task
    """The task without any heuristic."""
    steps: int
    """The budget of every arm: a multiple of 2,048, so that no learner overshoots it."""
    episodes: int
    """The number of episodes that score the policy after training."""


class PaysForLanding(gymnasium.Wrapper):
    """LunarLander that pays 1 for coming to rest. Its usual shaping goes into `info`."""

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        info = {**info, "shaping": 0.0 if terminated else reward}
        return obs, float(terminated and float(reward) > 0), terminated, truncated, info


def lander() -> gymnasium.Env:
    return PaysForLanding(gymnasium.make("LunarLander-v3"))


def door_key() -> gymnasium.Env:
    """Make DoorKey, with the agent's 7×7 view as a flat vector that every arm can read."""
    from minigrid.wrappers import ImgObsWrapper

    view = ImgObsWrapper(gymnasium.make("MiniGrid-DoorKey-5x5-v0"))
    return DtypeObservation(FlattenObservation(view), np.float32)


def is_upright(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: 1 within 18° of the top."""
    return float(next_obs[0] > 0.95)


def is_balanced(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: 1 within 11° of the top and nearly at rest, so that spinning earns nothing."""
    return float(next_obs[0] > 0.98 and abs(next_obs[2]) < 1)


def touches(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Reacher: 1 within 3 cm of the target."""
    return float(next_obs[8] ** 2 + next_obs[9] ** 2 < 0.03**2)


CARTPOLE = Environment("CartPole", Task("CartPole-v1"), 40_960, 20)
ACROBOT = Environment("Acrobot", Task("Acrobot-v1"), 61_440, 20)
CAR = Environment("MountainCar", Task("MountainCar-v0"), 153_600, 30)
CONTINUOUS_CAR = Environment("MountainCarContinuous", Task("MountainCarContinuous-v0"), 81_920, 10)
PENDULUM = Environment("Pendulum", Task("Pendulum-v1", primary_reward=is_upright), 122_880, 30)
BALANCE = Environment("Balance", Task("Pendulum-v1", primary_reward=is_balanced), 122_880, 30)
LAKE = Environment("FrozenLake8x8", Task("FrozenLake8x8-v1"), 102_400, 200)
LANDER = Environment("LunarLander", Task(lander), 204_800, 30)
DOOR_KEY = Environment("DoorKey", Task(door_key, max_steps=250), 51_200, 30)
REACHER = Environment("Reacher", Task("Reacher-v5", primary_reward=touches), 102_400, 100)
HOPPER = Environment("Hopper", Task("Hopper-v5"), 122_880, 15)
SHORT_BALANCE = Environment("ShortBalance", BALANCE.task, 61_440, 30)
DOCK = Environment("Dock", Task(Dock, max_steps=60), 61_440, 100)
SWING_UP = Environment("SwingUp", Task(SwingUp, max_steps=200), 61_440, 30)
