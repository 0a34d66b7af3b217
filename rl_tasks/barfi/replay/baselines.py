"""The values that each level subtracts from its returns."""

import torch

from rl_tasks.barfi.replay.objectives import with_decayed_advantages
from rl_tasks.barfi.replay.rewards import Alignment
from rl_tasks.experience.collector import Collector
from rl_tasks.experience.episodes import Batch, Episode
from rl_tasks.experience.returns import discounted_returns
from rl_tasks.learners.values import Values
from rl_tasks.settings import TrainingSettings

PRIMARY, LEARNED = 0, 1
"""The two returns whose values are fitted."""


class Baselines:
    """Makes batches that carry their baseline, unless the settings ask for none."""

    def __init__(self, collector: Collector, settings: TrainingSettings) -> None:
        self._collector, self._settings = collector, settings
        size, limit = collector.features.size, collector.limit
        self.values = Values.for_baseline(settings.baseline, size, limit, outputs=2)

    def inner_batch(self, episodes: list[Episode], alignment: Alignment) -> Batch:
        batch = self._batch(episodes, LEARNED)
        return with_decayed_advantages(batch, alignment, self._settings.advantage_decay)

    def outer_batch(self, episodes: list[Episode]) -> Batch:
        return self._batch(episodes, PRIMARY)

    @torch.no_grad()
    def fit(self, episodes: list[Episode], alignment: Alignment) -> None:
        if self.values:
            batch = self._collector.batch(episodes)
            primary = discounted_returns(batch.primary, self._settings.discount, batch.continues)
            learned = discounted_returns(alignment(batch), alignment.discount, batch.continues)
            self.values.fit(episodes, torch.stack([primary, learned], dim=1))

    def forget(self) -> None:
        if self.values:
            self.values.forget()

    def _batch(self, episodes: list[Episode], output: int) -> Batch:
        baseline = self.values.at_steps(episodes, output) if self.values else None
        return self._collector.batch(episodes, baseline)
