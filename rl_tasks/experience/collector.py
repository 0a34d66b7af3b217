"""The source of fresh episodes for one run."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from bilevel import ProblemError
from rl_tasks.experience.entry import Entry
from rl_tasks.experience.episodes import Batch, Episode
from rl_tasks.experience.rollouts import stored, through_gymnasium
from rl_tasks.features import Array, features_for
from rl_tasks.policies import Policy, new_policy
from rl_tasks.settings import TrainingSettings
from rl_tasks.task import Env, time_limit


class Collector:
    """An environment and its features. Each episode is seeded, so neither keeps state."""

    def __init__(self, entry: Entry, env: Env, settings: TrainingSettings) -> None:
        self.entry, self.task, self.aux_scale = entry, entry.task, settings.aux_scale
        self.env, self.limit = env, time_limit(env)
        space = self.env.observation_space
        self.features = entry.features() if entry.features else features_for(space)
        fast = entry.fast_rollout if settings.compiled else None
        self._rollout = fast or partial(through_gymnasium, self.task)

    def new_policy(self) -> Policy:
        entry, own = self.entry, self.task.policy
        policy = new_policy(
            self.env.action_space, self.features.size, entry.hidden, entry.action_std, own
        )
        if own is not None:
            self._check_network(policy)
        return policy

    def play(self, policy: Policy, count: int, rng: np.random.Generator) -> list[Episode]:
        return [self._episode(policy, int(seed)) for seed in rng.integers(2**63, size=count)]

    def batch(self, episodes: Sequence[Episode], baseline: Array | None = None) -> Batch:
        return Batch.of(episodes, self.limit, baseline)

    def fit_features(self, episodes: Sequence[Episode]) -> None:
        if self.features.needs_data:
            observations = np.concatenate([episode.observations for episode in episodes])
            self.features.fit(observations.reshape(len(observations), -1))
            for episode in episodes:
                episode.forget_features()

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.tensor(array) for name, array in self.features.state_dict().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.features.load_state_dict({name: tensor.numpy() for name, tensor in state.items()})

    def _episode(self, policy: Policy, seed: int) -> Episode:
        observations, actions, primary, aux, terminated = self._rollout(
            self.env, policy, self.features, seed
        )
        # The copies let go of arrays that were sized for the time limit.
        episode = Episode(
            observations.copy(),
            actions.copy(),
            primary.copy(),
            aux * np.float32(self.aux_scale),
            terminated,
            log_prob=np.zeros_like(primary),
            basis=self.features,
        )
        with torch.no_grad():
            episode.log_prob = policy(self.batch([episode]))[0].numpy().copy()
        return episode

    def _check_network(self, policy: Policy) -> None:
        space = self.env.observation_space
        observations = torch.from_numpy(stored(space, [self.env.reset(seed=0)[0]] * 2))
        wanted = (
            f"policy must map observations of shape {tuple(observations.shape)} and type "
            f"{observations.dtype} to a tensor of shape {(2, policy.outputs)}"
        )
        try:
            outputs = policy.network(observations)
        except (RuntimeError, TypeError, IndexError) as error:
            raise ProblemError(f"{wanted}, but it raised: {error}") from error
        found = tuple(outputs.shape) if torch.is_tensor(outputs) else type(outputs).__name__
        if found != (2, policy.outputs):
            raise ProblemError(f"{wanted}, not {found}.")
