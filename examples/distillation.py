"""Distil 2,000 MNIST images into the ten that teach a classifier best."""

import torch
from digits import Split, accuracy, mnist, tuned, untuned
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from trials import Trial, main

import bilevel

DIGITS = torch.arange(10)


def run(seed: int, steps: int) -> Trial:
    train, validation, test = mnist(seed, train=2000, validation=1000)
    by_digit = [train.images[train.labels == digit] for digit in DIGITS]
    samples = torch.stack([images[0] for images in by_digit])
    means = torch.stack([images.mean(0) for images in by_digit])

    def loss_on_ten(model: nn.Linear, images: Tensor) -> Tensor:
        return cross_entropy(model(images), DIGITS) + 0.05 * model.weight.square().sum()

    def loss_on_all(model: nn.Linear, images: Tensor) -> Tensor:
        return cross_entropy(model(train.images), train.labels)

    problem = bilevel.Problem(loss_on_ten, loss_on_all, nn.Linear(784, 10), means, inner_steps=10)
    result = bilevel.optimize(
        problem,
        solver={"name": "cg", "max_iter": 10},
        steps=steps,
        optimizer={"name": "adam", "lr": 0.02},
        project=lambda images: images.clamp(0, 1),
    )

    # Score with a new scikit-learn classifier, to show that the images work beyond our own model.
    scores = {
        "ten real images, untuned": accuracy(untuned(Split(samples, DIGITS)), test),
        "ten class means, tuned": accuracy(tuned(Split(means, DIGITS), validation), test),
        "ten distilled images": accuracy(untuned(Split(result.hyper, DIGITS)), test),
        "all 2,000 images, tuned": accuracy(tuned(train, validation), test),
    }
    return Trial(scores, plot({"real": samples, "means": means, "distilled": result.hyper}))


def plot(sets: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(8, 2.7), layout="constrained")
    for axes, (name, images) in zip(figure.subplots(len(sets)), sets.items(), strict=True):
        axes.imshow(torch.cat(list(images.reshape(10, 28, 28)), dim=1).numpy(), cmap="gray_r")
        axes.set(ylabel=name, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main(run, steps=100, measure="test accuracy, %")
