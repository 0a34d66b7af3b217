"""The built-in networks: two tanh layers, after a small CNN if there are images."""

import math

import torch
from torch import Tensor, nn

from rl_tasks.models.observations import Image, Observations

IMAGE_FEATURES = 128


class Perceptron(nn.Sequential):
    """Two tanh layers with orthogonal initial weights. `gain` scales the output layer's."""

    def __init__(self, inputs: int, hidden: int, outputs: int, gain: float) -> None:
        super().__init__(
            _linear(inputs, hidden, math.sqrt(2)),
            nn.Tanh(),
            _linear(hidden, hidden, math.sqrt(2)),
            nn.Tanh(),
            _linear(hidden, outputs, gain),
        )


class Vision(nn.Module):
    """Replaces each image among the inputs by the features of a small CNN."""

    others: Tensor

    def __init__(self, observations: Observations) -> None:
        super().__init__()
        self.images = observations.images
        self.encoders = nn.ModuleList(_convolutions(image) for image in self.images)
        plain = torch.ones(observations.size, dtype=torch.bool)
        for image in self.images:
            plain[image.columns] = False
        self.register_buffer("others", plain.nonzero()[:, 0], persistent=False)
        self.size = len(self.others) + IMAGE_FEATURES * len(self.images)

    def forward(self, inputs: Tensor) -> Tensor:
        features = [inputs[:, self.others]]
        for image, encoder in zip(self.images, self.encoders, strict=True):
            pixels = inputs[:, image.columns].reshape(-1, *image.shape)
            pixels = pixels.permute(0, *(axis + 1 for axis in image.axes))
            features.append(encoder(pixels.reshape(len(inputs), -1, *pixels.shape[-2:])))
        return torch.cat(features, dim=1)


def new_network(
    observations: Observations, hidden: int, outputs: int, gain: float
) -> nn.Sequential:
    if not observations.images:
        return Perceptron(observations.size, hidden, outputs, gain)
    vision = Vision(observations)
    return nn.Sequential(vision, *Perceptron(vision.size, hidden, outputs, gain))


def _linear(inputs: int, outputs: int, gain: float) -> nn.Linear:
    layer = nn.Linear(inputs, outputs, dtype=torch.float32)
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


def _convolutions(image: Image) -> nn.Sequential:
    """Stack strided convolutions until the image's shorter side is at most 6 pixels."""
    height, width = (image.shape[axis] for axis in image.axes[-2:])
    channels = math.prod(image.shape) // (height * width)
    layers: list[nn.Module] = []
    while min(height, width) > 6:
        stride, filters = 4 if min(height, width) >= 48 else 2, 32 if layers else 16
        layers += [
            nn.Conv2d(channels, filters, stride + 1, stride, stride // 2, dtype=torch.float32),
            nn.ReLU(),
        ]
        channels, height, width = filters, math.ceil(height / stride), math.ceil(width / stride)
    readout = _linear(channels * height * width, IMAGE_FEATURES, math.sqrt(2))
    return nn.Sequential(*layers, nn.Flatten(), readout, nn.ReLU())
