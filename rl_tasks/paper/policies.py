"""The replay learner's softmax and Gaussian policies: PyTorch for learning, NumPy for acting."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from bilevel import ConfigError
from rl_tasks.algorithm import Policy
from rl_tasks.devices import Device, run_on
from rl_tasks.features import Features
from rl_tasks.jit import jit
from rl_tasks.paper.episodes import Batch, as_array
from rl_tasks.spaces import Array
from rl_tasks.wrapper_statistics import Statistics

ActFunction = Callable[[Array, Array], Any]
"""Maps (observation, noise) to an action, before `ReplayPolicy.for_env` converts it."""


class ReplayPolicy(nn.Module, ABC):
    """A network and a distribution over actions.

    The built-in networks read features. A user's network reads observations.
    """

    outputs: int
    device: Device = None

    def __init__(self, network: nn.Module, reads_features: bool) -> None:
        super().__init__()
        self.network, self.reads_features = network, reads_features

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return each action's log-probability, and the entropy summed over the steps."""
        inputs = batch.features if self.reads_features else batch.observations
        return self._score(run_on(self.device, self.network, inputs), batch.actions)

    def actor(self, features: Features) -> ActFunction:
        """Return a function that acts as the policy does now, in NumPy for a built-in network."""
        sample = self._sampler()
        if not self.reads_features:

            @torch.no_grad()
            def act_in_torch(observation: Array, noise: Array) -> Any:
                outputs = run_on(self.device, self.network, torch.tensor(observation[None]))
                return sample(outputs[0].numpy(), noise)

            return act_in_torch

        *hidden, (weight, bias) = self.layers()

        def act(observation: Array, noise: Array) -> Any:
            values = features(observation.reshape(1, -1))[0]
            for hidden_weight, hidden_bias in hidden:
                values = np.maximum(hidden_weight.dot(values) + hidden_bias, 0)
            return sample(weight.dot(values) + bias, noise)

        return act

    def randomise(self) -> None:
        """Give a built-in network PyTorch's random initial weights, in place of zeros."""
        for layer in self.network.modules():
            if isinstance(layer, _Readout):
                layer.reset_parameters()

    def layers(self) -> list[tuple[Array, Array]]:
        """Return copies of the weight and bias of each layer of a built-in network."""
        return [
            (layer.weight.numpy(force=True).copy(), layer.bias.numpy(force=True).copy())
            for layer in self.network.modules()
            if isinstance(layer, nn.Linear)
        ]

    @abstractmethod
    def noise(self, rng: np.random.Generator, steps: int) -> Array:
        """Draw the noise for `steps` actions. Zeros would give the most likely action."""

    @abstractmethod
    def for_env(self, action: Any) -> Any:
        """Convert a sampled action to a member of the action space."""

    @abstractmethod
    def _sampler(self) -> Callable[[Array, Array], Any]: ...

    @abstractmethod
    def _score(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]: ...


class Softmax(ReplayPolicy):
    def __init__(self, network: nn.Module, reads_features: bool, space: Any) -> None:
        super().__init__(network, reads_features)
        self.outputs, self.start = int(space.n), int(space.start)

    def noise(self, rng: np.random.Generator, steps: int) -> Array:
        return rng.gumbel(size=(steps, self.outputs))

    def for_env(self, action: Any) -> int:
        return int(action) + self.start

    def _sampler(self) -> Callable[[Array, Array], Any]:
        return lambda logits, gumbel: (logits + gumbel).argmax()

    def _score(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        # With steps along the last axis the softmax vectorises, and is several times faster.
        if not self.reads_features:  # a user's mask of −∞ would make the entropy 0·∞
            outputs = outputs.clamp(min=-1e9)
        log_probs = outputs.T.log_softmax(0)
        return log_probs.gather(0, actions[None])[0], -(log_probs.exp() * log_probs).sum()


class Gaussian(ReplayPolicy):
    """A Gaussian policy in units where the action bounds are ±1. Its mean is squashed by tanh."""

    def __init__(
        self, network: nn.Module, reads_features: bool, space: Any, std: float | None
    ) -> None:
        super().__init__(network, reads_features)
        self.space, self.outputs = space, spaces.flatdim(space)
        low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        # Gymnasium often writes "unbounded" as the largest float32.
        self.bounded = (np.abs(low) < 1e30) & (np.abs(high) < 1e30)
        self.bounded &= (space.bounded_below & space.bounded_above).ravel()  # integers have no ∞
        low, high = np.where(self.bounded, low, -1), np.where(self.bounded, high, 1)
        self.middle, self.half_range = (high + low) / 2, (high - low) / 2
        log_std = torch.full((self.outputs,), math.log(std or 0.5), dtype=torch.float32)
        self.log_std = nn.Parameter(log_std, requires_grad=std is None)

    def noise(self, rng: np.random.Generator, steps: int) -> Array:
        return rng.standard_normal((steps, self.outputs)).astype(np.float32)

    def for_env(self, action: Array) -> Array:
        action = (self.middle + self.half_range * action).reshape(self.space.shape)
        action = np.minimum(np.maximum(action, self.space.low), self.space.high)
        if self.space.dtype.kind != "f":  # as a float, the largest int64 is one too large
            action = np.rint(np.minimum(action, np.nextafter(2.0**63, 0)))
        return np.asarray(action, self.space.dtype)

    def _sampler(self) -> Callable[[Array, Array], Any]:
        std = self.log_std.exp().numpy(force=True)
        if self.bounded.all():
            return lambda outputs, noise: np.tanh(outputs) + std * noise
        return lambda outputs, noise: (
            np.where(self.bounded, np.tanh(outputs), outputs) + std * noise
        )

    def _score(self, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        means = outputs.tanh()
        if not self.bounded.all():
            means = torch.where(torch.from_numpy(self.bounded), means, outputs)
        normaliser = self.log_std.sum() + self.outputs * math.log(2 * math.pi) / 2
        errors = (actions - means) * (-self.log_std).exp()
        log_prob = -0.5 * (errors * errors).sum(1) - normaliser
        return log_prob, len(actions) * (normaliser + self.outputs / 2)


class TrainedPolicy(Policy):
    """The policy that a run of the replay learner returns. Its built-in network reads features."""

    def __init__(
        self,
        policy: ReplayPolicy,
        features: Features,
        space: spaces.Space[Any],
        statistics: Statistics | None = None,
    ) -> None:
        self._policy, self._features, self._space = policy, features, space
        self._statistics = statistics or {}
        self.network, self._act = policy.network, policy.actor(features)

    def __call__(
        self, observation: Any, rng: np.random.Generator | None = None, action_mask: Any = None
    ) -> Any:
        if action_mask is not None:
            raise ConfigError('Action masks need a policy trained with the learner "ppo".')
        policy = self._policy
        noise = np.zeros(policy.outputs) if rng is None else policy.noise(rng, 1)[0]
        return policy.for_env(self._act(as_array(self._space, observation), noise))

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainedPolicy, (self._policy, self._features, self._space, self._statistics)


class _Readout(nn.Linear):
    """A linear layer whose output keeps the steps along the last axis in memory.

    With few outputs, BLAS is then five times faster at the second derivative.
    """

    def forward(self, input: Tensor) -> Tensor:
        return readout(self.weight, self.bias, input).T


def new_policy(
    space: spaces.Space[Any], inputs: int, hidden: int, std: float | None, own: nn.Module | None
) -> ReplayPolicy:
    """Build a policy. A built-in one starts at zero output, so it needs no fitted features yet."""
    network = deepcopy(own)
    if network is None:
        network = last = _Readout(hidden or inputs, spaces.flatdim(space), dtype=torch.float32)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        if hidden:
            network = nn.Sequential(nn.Linear(inputs, hidden, dtype=torch.float32), nn.ReLU(), last)
    # Evaluation mode gives an action the same probability when it is taken and when it is replayed.
    network = network.float().eval()
    if isinstance(space, spaces.Discrete):
        return Softmax(network, own is None, space)
    return Gaussian(network, own is None, space, std)


Map = Callable[[Array], Array]

LARGE = 500_000
"""The number of feature entries from which `readout` uses its own loops. Beyond the CPU's cache,
BLAS spends most of its time on packing the features."""


def readout(weight: Tensor, bias: Tensor, features: Tensor) -> Tensor:
    """Return weight · featuresᵀ + bias, with a column for each step."""
    is_data = features.dtype == torch.float32 and features.is_cpu and not features.requires_grad
    if is_data and features.numel() >= LARGE:
        data = np.ascontiguousarray(features.numpy())
        maps = partial(_over_features, data), partial(_over_steps, data)
        return _Linear.apply(weight, *maps) + bias[:, None]
    return torch.addmm(bias[:, None], weight, features.T)


class _Linear(torch.autograd.Function):
    """A constant linear map, given with its adjoint, so that it has derivatives of every order."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, apply: Map, adjoint: Map) -> Tensor:
        ctx.reverse = adjoint, apply
        return torch.from_numpy(apply(np.ascontiguousarray(rows.numpy(force=True))))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(grad, *ctx.reverse), None, None


@jit(fastmath={"reassoc", "contract"})
def _over_features(features: Array, rows: Array) -> Array:
    out = np.empty((len(rows), len(features)), np.float32)
    for step in range(len(features)):
        for row in range(len(rows)):
            total = np.float32(0)
            for index in range(features.shape[1]):
                total += rows[row, index] * features[step, index]
            out[row, step] = total
    return out


@jit(fastmath={"contract"})
def _over_steps(features: Array, rows: Array) -> Array:
    out = np.zeros((len(rows), features.shape[1]), np.float32)
    for step in range(len(features)):
        for row in range(len(rows)):
            weight = rows[row, step]
            for index in range(features.shape[1]):
                out[row, index] += weight * features[step, index]
    return out
