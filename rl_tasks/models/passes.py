"""A network's forward pass, backward pass and Adam step, on NumPy arrays.

At PPO's sizes PyTorch spends longer on dispatch and on autograd than on arithmetic, so the
built-in perceptron has its passes written out.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bilevel import NonFiniteError
from rl_tasks.devices import Device
from rl_tasks.models.networks import Perceptron
from rl_tasks.spaces import Array
from rl_tasks.stateful import Stateful


class Passes:
    """The passes of any network, by autograd.

    The module's trained parameters become views of the one array `values`. Inputs have a row for
    each step, and outputs have a column for each step.
    """

    CHUNK = 512
    """The most steps in one call without a gradient, which bounds a CNN's memory."""

    def __init__(self, module: nn.Module, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._trained = [value for value in module.parameters() if value.requires_grad]
        self.values = np.empty(sum(value.numel() for value in self._trained), np.float32)
        self.gradient = np.zeros_like(self.values)
        self._gradients: dict[int, Array] = {}
        """Each parameter's view of `gradient`, by the parameter's id."""
        start = 0
        for value in self._trained:
            span, shape = slice(start, start := start + value.numel()), tuple(value.shape)
            self.values[span] = value.numpy(force=True).ravel()
            value.data = torch.from_numpy(self.values[span].reshape(shape))
            self._gradients[id(value)] = self.gradient[span].reshape(shape)

    def gradient_of(self, parameter: Tensor) -> Array:
        return self._gradients[id(parameter)]

    @torch.no_grad()
    def __call__(self, inputs: Array) -> Array:
        chunks = torch.from_numpy(inputs).split(self.CHUNK)
        return np.concatenate([self._function(chunk).numpy() for chunk in chunks]).T

    def forward(self, inputs: Array) -> Array:
        """Return the outputs, and keep what `backward` needs."""
        with torch.enable_grad():
            self._outputs = self._function(torch.from_numpy(inputs))
        return self._outputs.numpy(force=True).T

    def backward(self, by_outputs: Array) -> None:
        """Fill `gradient`, given the gradient by the outputs of the last `forward`."""
        outputs = vars(self).pop("_outputs")
        if outputs.requires_grad:
            pulled = torch.from_numpy(by_outputs.T)
            found = torch.autograd.grad(outputs, self._trained, pulled, materialize_grads=True)
            for value, gradient in zip(self._trained, found, strict=True):
                self.gradient_of(value)[...] = gradient.numpy()


class PerceptronPasses(Passes):
    def __init__(self, module: nn.Module, network: Perceptron) -> None:
        super().__init__(module, network)
        layers = [layer for layer in network if isinstance(layer, nn.Linear)]
        self._layers = [
            (a.weight.detach().numpy(), a.bias.detach().numpy()[:, None]) for a in layers
        ]
        self._slopes = [(self.gradient_of(a.weight), self.gradient_of(a.bias)) for a in layers]

    def __call__(self, inputs: Array) -> Array:
        return self._activations(inputs)[-1]

    def forward(self, inputs: Array) -> Array:
        *self._kept, outputs = self._activations(inputs)
        return outputs

    def backward(self, by_outputs: Array) -> None:
        pulled, ones = by_outputs, np.ones(by_outputs.shape[1], np.float32)
        for depth in reversed(range(len(self._layers))):
            below, (by_weight, by_bias) = self._kept[depth], self._slopes[depth]
            np.dot(pulled, below.T, out=by_weight)
            np.dot(pulled, ones, out=by_bias)
            if depth:
                pulled = np.dot(self._layers[depth][0].T, pulled)
                below *= below
                pulled *= np.subtract(1, below, out=below)  # the slope of tanh

    def _activations(self, inputs: Array) -> list[Array]:
        layers = [inputs.T]
        for weight, bias in self._layers:
            values = np.dot(weight, layers[-1])
            values += bias
            is_hidden = len(layers) < len(self._layers)
            layers.append(np.tanh(values, out=values) if is_hidden else values)
        return layers


def passes_for(
    module: nn.Module, network: nn.Module, function: Callable[[Tensor], Tensor], device: Device
) -> Passes:
    """Choose the fastest passes. `function` runs `network`, a part of `module`, on `device`."""
    if isinstance(network, Perceptron) and device is None:
        return PerceptronPasses(module, network)
    return Passes(module, function)


DECAY, SQUARE_DECAY, EPSILON = 0.9, 0.999, 1e-5
MAX_GRAD_NORM = 0.5


class ClippedAdam(Stateful):
    """Adam with gradient-norm clipping, on all of a network's parameters as one array."""

    STORED: ClassVar = {"mean": "_mean", "square": "_square", "count": "_count"}

    def __init__(self, passes: Passes) -> None:
        self._values, self._gradient = passes.values, passes.gradient
        self._mean, self._square = np.zeros_like(self._values), np.zeros_like(self._values)
        self._count = 0

    def ascend(self, lr: float) -> None:
        """Take a step up the gradient of the last backward pass, and overwrite that gradient."""
        gradient = self._gradient
        norm = math.sqrt(gradient @ gradient)
        if not math.isfinite(norm):
            raise NonFiniteError("A gradient is not finite. Lower the step size, policy_lr.")
        self._count += 1
        if norm > MAX_GRAD_NORM:
            gradient *= MAX_GRAD_NORM / norm
        # To save two passes, the factors 1 − β are applied to the step and not to the moments.
        self._mean *= DECAY
        self._mean += gradient
        self._square *= SQUARE_DECAY
        self._square += np.square(gradient, out=gradient)
        root = math.sqrt((1 - SQUARE_DECAY) / (1 - SQUARE_DECAY**self._count))
        step = np.sqrt(self._square, out=gradient)
        step += EPSILON / root
        np.divide(self._mean, step, out=step)
        step *= lr * (1 - DECAY) / (1 - DECAY**self._count) / root
        self._values += step
        if self._count % 64 == 0:  # an unused weight's mean would decay into slow subnormals
            self._mean[np.abs(self._mean) < 1e-30] = 0
