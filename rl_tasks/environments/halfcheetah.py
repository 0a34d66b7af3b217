"""`HalfCheetah`, with its reward split into forward speed and a control cost."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from bilevel import ConfigError
from rl_tasks.features import Features, Raw
from rl_tasks.paper.collector import Played, action_rng
from rl_tasks.paper.policies import ReplayPolicy
from rl_tasks.spaces import Array

LIMIT = 1000


def make(version: str = "v4") -> gymnasium.Env[Any, Any]:
    try:
        import mujoco
    except ModuleNotFoundError:
        raise ConfigError(
            'HalfCheetah needs MuJoCo. From a clone of the project, run: pip install ".[mujoco]"'
        ) from None
    # The paper uses v4, which Gymnasium calls out of date. MuJoCo, for its part, would print a
    # notice about Gymnasium's model file and leave a log of it in the working directory.
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*out of date|.*settotalmass")
            return gymnasium.make(f"HalfCheetah-{version}")
    finally:
        mujoco.set_mju_user_warning(handler)


def features() -> Raw:
    return Raw(17)


def forward_reward(observation: Array, action: Array, following: Array, info: Any) -> float:
    """Return the forward speed. It equals the forward reward, which v4 and v5 name differently."""
    return info["x_velocity"]


def control_cost(weight: float, observation: Any, action: Array, following: Any, info: Any) -> Any:
    return -weight * np.square(action).sum(-1)


def play(weight: float, env: Any, policy: ReplayPolicy, features: Features, seed: int) -> Played:
    """Step MuJoCo directly, which skips about half the cost of a Gymnasium step."""
    from mujoco import mj_step

    env.reset(seed=seed)
    cheetah, act = env.unwrapped, policy.actor(features)
    model, data, frames = cheetah.model, cheetah.data, cheetah.frame_skip
    position, velocity, control = data.qpos, data.qvel, data.ctrl
    pose = position[1:]
    noise = policy.noise(action_rng(seed), LIMIT)
    observations = np.empty((LIMIT + 1, 17), np.float32)
    actions, travelled = np.empty_like(noise), np.empty(LIMIT + 1)
    for step, observation in enumerate(observations):
        observation[:8], observation[8:], travelled[step] = pose, velocity, position[0]
        if step < LIMIT:
            # MuJoCo clamps the controls to their bounds.
            control[:] = actions[step] = act(observation, noise[step])
            mj_step(model, data, frames)
    speed = (np.diff(travelled) / cheetah.dt).astype(np.float32)
    cost = control_cost(weight, None, actions.clip(-1, 1), None, None)
    return observations, actions, speed, cost[:, None], False
