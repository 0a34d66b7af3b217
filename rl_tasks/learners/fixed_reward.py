"""PPO on the plain sum of the primary reward and the heuristics."""

from typing import Any

import numpy as np

from rl_tasks.experience.arena import Arena
from rl_tasks.experience.steps import Outcome
from rl_tasks.learners.ppo import PPO
from rl_tasks.settings import TrainingSettings


class FixedReward:
    def __init__(self, arena: Arena, settings: TrainingSettings, rng: np.random.Generator) -> None:
        self.agent, self.fleet = PPO(arena, settings, rng), arena.new_fleet()

    def advance(self) -> list[tuple[Outcome, dict[str, float]]]:
        rollout = self.agent.play(self.fleet)
        steps = self.agent.assess(rollout, rollout.rewards.sum(1, keepdims=True))
        self.agent.improve(steps, steps.advantages[:, 0])
        self.agent.fit_critic(steps)
        return [(outcome, {}) for outcome in rollout.finished]

    def state_dict(self) -> dict[str, Any]:
        return {"agent": self.agent.state_dict(), "fleet": self.fleet.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.agent.load_state_dict(state["agent"])
        self.fleet.load_state_dict(state["fleet"])
