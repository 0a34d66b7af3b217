"""What the paper's BARFI keeps besides its trainer: buffer, baselines and initial weights."""

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from statistics import fmean
from typing import Any, ClassVar

import numpy as np
import torch

from rl_tasks.paper.collector import Collector
from rl_tasks.paper.episodes import Batch, Episode
from rl_tasks.paper.objectives import Scales, with_decayed_advantages
from rl_tasks.paper.policy_gradient import LinearValues, PolicyGradient, naive
from rl_tasks.paper.rewards import Alignment
from rl_tasks.returns import discounted_returns
from rl_tasks.settings import TrainingSettings
from rl_tasks.stateful import Stateful, as_arrays, plain

EPISODES_WITH_FEATURES = 200
"""The number of recent episodes that cache their features. On CartPole, features take 64 times the
memory of observations."""
PRIMARY, LEARNED = 0, 1
"""The outputs of the value baseline: the primary return and the learned return."""


class BarfiState(Stateful):
    """The components of a run that outlive a restart of its trainer."""

    STORED: ClassVar = {name: name for name in ("warmup", "alignment", "values")}

    def __init__(
        self, collector: Collector, settings: TrainingSettings, rng: np.random.Generator
    ) -> None:
        self.collector, self.settings, self.rng = collector, settings, rng
        size, task = collector.features.size, collector.task
        self.alignment = Alignment(size, len(task.heuristics), settings, task.reward)
        entropy = settings.entropy if settings.authors_details else 0.0
        self.warmup = PolicyGradient(collector, settings, rng, naive, settings.policy_lr, entropy)
        self.buffer: list[Episode] = []
        """The episodes that the inner level replays. In warm-up it may exceed `buffer_episodes`."""
        self.values = LinearValues.for_baseline(settings.baseline, size, collector.limit, outputs=2)
        self.scales = Scales()
        blended = task.reward is None and settings.reward_heads != "random"
        searchable = blended and task.heuristics and settings.aux_scale
        automatic = settings.initial_trust == "auto"
        self.weight_search = InitialWeightSearch(
            2 * settings.warmup_episodes, ended=not (searchable and automatic)
        )

    def remember(self, episodes: list[Episode]) -> None:
        self.buffer = [*self.buffer, *episodes][-self.settings.buffer_episodes :]
        for episode in self.buffer[:-EPISODES_WITH_FEATURES]:
            episode.forget_features()

    def sample(self, rng: np.random.Generator, count: int) -> list[Episode]:
        return [self.buffer[index] for index in rng.integers(len(self.buffer), size=count)]

    def inner_batch(self, rng: np.random.Generator, count: int) -> Batch:
        batch = self._batch(self.sample(rng, count), LEARNED)
        return with_decayed_advantages(batch, self.alignment, self.settings.advantage_decay)

    def outer_batch(self, episodes: list[Episode]) -> Batch:
        batch = self._batch(episodes, PRIMARY)
        return replace(batch, weight=batch.weight / self.scales.primary_unit)

    @torch.no_grad()
    def fit_values(self, episodes: list[Episode]) -> None:
        if self.values:
            batch, alignment = self.collector.batch(episodes), self.alignment
            primary = discounted_returns(batch.primary, self.settings.discount, batch.continues)
            learned = discounted_returns(alignment(batch), alignment.discount, batch.continues)
            self.values.fit(episodes, torch.stack([primary, learned], dim=1))

    def state_dict(self) -> dict[str, Any]:
        rest = {"buffer": plain(self.buffer), "probation": asdict(self.weight_search)}
        return super().state_dict() | rest | asdict(self.scales)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        features = self.collector.features
        self.buffer = [Episode(**as_arrays(saved), basis=features) for saved in state["buffer"]]
        self.scales = Scales(state["primary_unit"], state["mean_square"])
        self.weight_search = InitialWeightSearch(**deepcopy(state["probation"]))

    def _batch(self, episodes: list[Episode], output: int) -> Batch:
        baseline = self.values.at_steps(episodes, output) if self.values else None
        return self.collector.batch(episodes, baseline)


TRIALS = (1.0, 0.0, -1.0)
"""The initial weights to try: follow the heuristics, then ignore them, then oppose them."""
KEPT_TRUST = 0.25
"""The share of the weight that remains once a trial has found r_p. At full weight, the heuristic
would go on dominating r_p."""
MIN_TRIAL_STEPS = 5000
"""The least number of steps in a trial, because a short episode teaches little."""


@dataclass
class InitialWeightSearch:
    """Tries each initial weight in turn, until the primary returns start to vary.

    While every episode has the same primary return there is no hypergradient, so a misleading
    heuristic that keeps the policy from the goal would never be corrected. The field names are
    stored keys.
    """

    patience: int
    """The least number of episodes in a trial."""
    ended: bool = False
    trust: float = 0.0
    trials: int = 0
    """The number of trials begun. The warm-up comes before the first."""
    usual: float = 0.0
    """The commonest primary return in the warm-up."""
    scores: list[float] = field(default_factory=list)
    """The mean primary return late in each finished trial of this round."""
    returns: list[float] = field(default_factory=list)
    steps: int = 0

    @property
    def keeps_policy(self) -> bool:
        """Whether a restart keeps the current policy, which it does after a successful trial."""
        return self.trust not in TRIALS

    def should_restart(self, episodes: list[Episode]) -> bool:
        """Record more episodes, and return whether to restart from a new value of `trust`."""
        if self.ended:
            return False
        self.returns += [float(episode.primary.sum()) for episode in episodes]
        self.steps += sum(map(len, episodes))
        if self.trials and (len(self.returns) < self.patience or self.steps < MIN_TRIAL_STEPS):
            return False
        latest = self.returns[len(self.returns) // 2 :]
        self.returns, self.steps = [], 0
        ((commonest, count),) = Counter(latest).most_common(1)
        if not self.trials:
            self.usual = commonest
        if count < 0.85 * len(latest) or commonest > self.usual:
            self.ended, self.trust = True, KEPT_TRUST * self.trust
            return self.trust != 0

        if self.trials:
            self.scores.append(fmean(latest))
        if len(self.scores) == len(TRIALS):
            if len(set(self.scores)) > 1:  # successes are rare, but some trial had more of them
                tried, self.trust = self.trust, TRIALS[self.scores.index(max(self.scores))]
                self.ended = True
                return self.trust != tried
            self.scores, self.patience = [], 2 * self.patience
        self.trust, self.trials = TRIALS[len(self.scores)], self.trials + 1
        return True
