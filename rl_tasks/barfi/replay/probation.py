"""Where trust in the heuristics starts, when the primary reward has nothing to say yet."""

from collections import Counter
from dataclasses import dataclass, field
from statistics import fmean

from rl_tasks.experience.episodes import Episode

TRIALS = (1.0, 0.0, -1.0)
"""Follow the heuristics, then ignore them, then defy them."""
KEPT = 0.25
"""Of the trust, once a trial has woken r_p. In full, a heuristic would go on drowning it out."""
LEAST_STEPS = 5000
"""In a trial. Short episodes teach little each."""


@dataclass
class Probation:
    """Tries each level of trust in turn, until the primary returns start to vary.

    While every episode has the same primary return there is no hypergradient, so a misleading
    heuristic that keeps the policy from the goal would never be found out.
    """

    patience: int
    """The least episodes in a trial."""
    ended: bool = False
    trust: float = 0.0
    trials: int = 0
    """How many have begun. The warm-up comes before the first."""
    usual: float = 0.0
    """The commonest primary return in the warm-up."""
    scores: list[float] = field(default_factory=list)
    """The mean primary return late in each finished trial of this round."""
    returns: list[float] = field(default_factory=list)
    steps: int = 0

    @property
    def keeps_policy(self) -> bool:
        """Whether a restart follows a trial that succeeded."""
        return self.trust not in TRIALS

    def calls_for_restart(self, episodes: list[Episode]) -> bool:
        """Take in more episodes, and say whether to start again from a new `trust`."""
        if self.ended:
            return False
        self.returns += [float(episode.primary.sum()) for episode in episodes]
        self.steps += sum(map(len, episodes))
        if self.trials and (len(self.returns) < self.patience or self.steps < LEAST_STEPS):
            return False
        latest = self.returns[len(self.returns) // 2 :]
        self.returns, self.steps = [], 0
        ((commonest, count),) = Counter(latest).most_common(1)
        if not self.trials:
            self.usual = commonest
        if count < 0.85 * len(latest) or commonest > self.usual:
            self.ended, self.trust = True, KEPT * self.trust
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
