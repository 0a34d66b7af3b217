"""Learn a weight for each MNIST training image, when half of the labels are wrong."""

import torch
from digits import Split, accuracy, mnist, tuned, untuned
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from trials import Trial, main

import bilevel


def run(seed: int, steps: int) -> Trial:
    (images, labels), validation, test = mnist(seed, train=2000, validation=1000)
    wrong = torch.arange(2000) < 1000
    train = Split(images, (labels + wrong * torch.randint(1, 10, (2000,))) % 10)

    def weighted_loss(model: nn.Linear, logits: Tensor) -> Tensor:
        losses = cross_entropy(model(train.images), train.labels, reduction="none")
        return (logits.sigmoid() * losses).mean() + 0.0025 * model.weight.square().sum()

    def validation_loss(model: nn.Linear, logits: Tensor) -> Tensor:
        return cross_entropy(model(validation.images), validation.labels)

    problem = bilevel.Problem(
        inner=weighted_loss,
        outer=validation_loss,
        params=nn.Linear(784, 10),
        hyper=torch.zeros(2000),
        inner_steps=10,
    )
    optimizer = {"name": "sgd", "lr": 300, "momentum": 0.9}
    result = bilevel.optimize(problem, {"name": "cg", "max_iter": 10}, steps, optimizer)

    unweighted = tuned(train, validation)
    everything = accuracy(unweighted, test)
    # The usual baseline ranks images by their own loss. It is told how many labels are right.
    log_likelihood = torch.tensor(unweighted.predict_log_proba(images))[range(2000), train.labels]
    kept = log_likelihood.topk(1000).indices
    filtered = accuracy(tuned(Split(images[kept], train.labels[kept]), validation), test)
    clean = accuracy(tuned(Split(images[~wrong], labels[~wrong]), validation), test)
    learned = accuracy(result.params, test)
    scores = {
        "everything, untuned": accuracy(untuned(train), test),
        "everything, tuned": everything,
        "the validation split alone": accuracy(untuned(validation), test),
        "the clean half, tuned": clean,
        "the half with the lowest loss, tuned": filtered,
        "learned weights": learned,
        "share of the gap recovered": 100 * (learned - everything) / (clean - everything),
    }
    return Trial(scores, plot(result, wrong))


def plot(result: bilevel.Result, wrong: Tensor) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    curve, histogram = figure.subplots(1, 2)
    curve.plot([record.outer_loss for record in result.history])
    curve.set(xlabel="outer step", ylabel="validation loss")
    weights = result.hyper.sigmoid().numpy()
    histogram.hist([weights[~wrong], weights[wrong]], range=(0, 1), label=["right", "wrong"])
    histogram.set(xlabel="learned weight", ylabel="training images")
    histogram.legend(title="label")
    return figure


if __name__ == "__main__":
    main(run, steps=30, measure="test accuracy, %")
