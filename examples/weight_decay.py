"""Learn a weight decay for each of MNIST's 784 pixels, from 500 training images."""

import math

import torch
from digits import accuracy, mnist, tuned, untuned
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from trials import Trial, main

import bilevel


def run(seed: int, steps: int) -> Trial:
    train, validation, test = mnist(seed, train=500, validation=2000)
    shared = tuned(train, validation)

    def train_loss(model: nn.Linear, log_decay: Tensor) -> Tensor:
        penalty = (log_decay.exp() * model.weight.square()).sum() / 2
        return cross_entropy(model(train.images), train.labels) + penalty

    def validation_loss(model: nn.Linear, log_decay: Tensor) -> Tensor:
        return cross_entropy(model(validation.images), validation.labels)

    problem = bilevel.Problem(
        inner=train_loss,
        outer=validation_loss,
        params=nn.Linear(784, 10),
        hyper=torch.full((784,), -math.log(500 * shared.C)),  # start at the best single decay
        inner_steps=40,
    )
    solver = {"name": "cg", "max_iter": 20, "warm_start": True}
    result = bilevel.optimize(problem, solver, steps, optimizer={"name": "adam", "lr": 0.1})

    scores = {
        "one decay, untuned": accuracy(untuned(train), test),
        "one decay, tuned": accuracy(shared, test),
        "a decay for each pixel": accuracy(result.params, test),
    }
    return Trial(scores, plot(result))


def plot(result: bilevel.Result) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    curve, pixels = figure.subplots(1, 2)
    curve.plot([record.outer_loss for record in result.history])
    curve.set(xlabel="outer step", ylabel="validation loss")
    image = pixels.imshow(result.hyper.exp().reshape(28, 28).numpy(), norm="log")
    pixels.set(title="learned weight decay", xticks=[], yticks=[])
    figure.colorbar(image)
    return figure


if __name__ == "__main__":
    main(run, steps=25, measure="test accuracy, %")
