"""Three environments from outside the paper, each with a helpful and a misleading heuristic.

Each task is what a user would write: an id and a function, with no other setting.
"""

from typing import Any

import rl_tasks


def swing_up(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Acrobot: torque along the elbow's motion adds energy."""
    return float((action - 1) * obs[5] > 0)


def keep_still(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Acrobot: a penalty on speed, as if to spare the joints."""
    return -float(next_obs[4] ** 2 + next_obs[5] ** 2)


def gain_height(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: pay for the height of the tip."""
    return float(next_obs[0])


def spin(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """Pendulum: pay for speed, as if to help the swing-up. It pays more for never stopping."""
    return 2 * abs(float(next_obs[2]))


def stay_upright(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """InvertedPendulum: pay more, the less the pole leans."""
    return 1 - 5 * abs(float(next_obs[1]))


def move_right(obs: Any, action: Any, next_obs: Any, info: Any) -> float:
    """InvertedPendulum: pay for the cart's speed, which topples the pole."""
    return 10 * float(next_obs[2])


TASKS = {
    "Acrobot helpful": rl_tasks.Task("Acrobot-v1", swing_up),
    "Acrobot misleading": rl_tasks.Task("Acrobot-v1", keep_still),
    "Pendulum helpful": rl_tasks.Task("Pendulum-v1", gain_height),
    "Pendulum misleading": rl_tasks.Task("Pendulum-v1", spin),
    "InvertedPendulum helpful": rl_tasks.Task("InvertedPendulum-v5", stay_upright),
    "InvertedPendulum misleading": rl_tasks.Task("InvertedPendulum-v5", move_right),
}
EPISODES = {"Acrobot": 400, "Pendulum": 500, "InvertedPendulum": 300}
