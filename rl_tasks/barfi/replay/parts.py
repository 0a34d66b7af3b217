"""All that a run has gathered beside its trainer, and the stored form of it."""

from copy import deepcopy
from dataclasses import asdict
from typing import Any

import numpy as np

from rl_tasks.barfi.replay.baselines import Baselines
from rl_tasks.barfi.replay.buffer import Replay
from rl_tasks.barfi.replay.probation import Probation
from rl_tasks.barfi.replay.rewards import Alignment
from rl_tasks.barfi.replay.scaling import Scales
from rl_tasks.experience.collector import Collector
from rl_tasks.experience.episodes import Episode
from rl_tasks.learners.policy_gradient import PolicyGradient
from rl_tasks.learners.shaping import naive
from rl_tasks.settings import TrainingSettings


class Parts:
    def __init__(
        self, collector: Collector, settings: TrainingSettings, rng: np.random.Generator
    ) -> None:
        self.collector, self.settings, self.rng = collector, settings, rng
        size, task = collector.features.size, collector.task
        self.alignment = Alignment(size, len(task.heuristics), settings, task.reward)
        entropy = settings.entropy if settings.authors_details else 0.0
        self.warmup = PolicyGradient(collector, settings, rng, naive, settings.policy_lr, entropy)
        self.replay = Replay(settings.buffer_episodes)
        self.baselines = Baselines(collector, settings)
        self.scales = Scales()
        blended = task.reward is None and settings.reward_heads != "random"
        on_trial = blended and task.heuristics and settings.aux_scale
        automatic = settings.initial_trust == "auto"
        self.probation = Probation(2 * settings.warmup_episodes, ended=not (on_trial and automatic))

    def state_dict(self) -> dict[str, Any]:
        values = self.baselines.values
        return {
            "buffer": [episode.state_dict() for episode in self.replay.episodes],
            "warmup": self.warmup.state_dict(),
            "alignment": deepcopy(dict(self.alignment.state_dict())),
            "values": values and values.state_dict(),
            "probation": asdict(self.probation),
            **asdict(self.scales),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        features = self.collector.features
        self.replay.episodes = [Episode.from_state_dict(e, features) for e in state["buffer"]]
        self.warmup.load_state_dict(state["warmup"])
        self.alignment.load_state_dict(state["alignment"])
        if self.baselines.values:
            self.baselines.values.load_state_dict(state["values"])
        self.scales = Scales(state["primary_unit"], state["mean_square"])
        self.probation = Probation(**deepcopy(state["probation"]))
