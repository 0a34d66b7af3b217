"""Rank bad training examples by a hypergradient, by learned weights and by their own loss."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import bilevel
from minibatch_study import images, labels
from minibatch_study.images import ImageSet

CASES = {
    "random flips": ("flips", 0.0),
    "systematic errors": ("confusion", 0.0),
    "off the target": ("transposition", 0.0),
    "random flips, also in validation": ("flips", 0.15),
}
"""Each case's fault in the training set, and its share of flipped validation labels."""
EPOCHS = (1, 2, 3, 5, 10, 20, 30, 50, 100)
"""The epochs after which the baselines are scored."""
RATE = 1e-2


class Setting(NamedTuple):
    model: nn.Module
    train: ImageSet
    bad: Tensor
    """The mask of the training examples to be found."""
    validation: ImageSet


def absolute_error(model: nn.Module, weights: Tensor, batch: ImageSet) -> Tensor:
    """Return the mean of 1 - p(label), which uniform flips only scale and shift in expectation."""
    return 1 - model(batch.images).softmax(1).gather(1, batch.labels[:, None]).mean()


OUTER_LOSSES = {"cross-entropy": labels.plain_loss, "1 - p": absolute_error}


def setting(fault: str, noise: float, seed: int) -> Setting:
    """Split scikit-learn's digits into 1,000 with this fault, and 300 with `noise` flipped."""
    torch.manual_seed(seed)
    pixels, digits = load_digits(return_X_y=True)
    x, y = torch.tensor(pixels / 16).float().view(-1, 8, 8), torch.tensor(digits).long()
    train, validation = (
        ImageSet(x[rows], y[rows], torch.arange(len(rows)))
        for rows in torch.randperm(len(y))[:1300].split(1000)
    )
    if fault == "flips":
        train, bad = images.mislabelled(train, 0.15)
    elif fault == "confusion":
        # Most 3s are labelled 8, and most 4s are labelled 9.
        bad = torch.isin(train.labels, torch.tensor([3, 4])) & (torch.rand(1000) < 0.75)
        train = train._replace(labels=train.labels + 5 * bad)
    else:
        bad = torch.rand(1000) < 0.5
        train = train._replace(images=train.images.mT.where(bad[:, None, None], train.images))
    return Setting(images.mlp(8, width=32), train, bad, images.mislabelled(validation, noise)[0])


def by_loss(fault: str, noise: float, fitted_to: str, seed: int) -> dict[str, float]:
    """Return the AUC of each example's loss, and of its running mean, after each of `EPOCHS`."""
    model, train, bad, validation = setting(fault, noise, seed)
    batches = {"train": train, "validation": validation}[fitted_to].batches(labels.BATCH)
    optimizer = torch.optim.Adam(model.parameters(), RATE)
    found, total = {}, torch.zeros(len(bad))
    for epoch in range(1, EPOCHS[-1] + 1):
        for batch in batches:
            optimizer.zero_grad()
            labels.plain_loss(model, None, batch).backward()
            optimizer.step()
        losses = cross_entropy(model(train.images).detach(), train.labels, reduction="none")
        total += losses
        if epoch in EPOCHS:
            found[f"at epoch {epoch}"] = float(roc_auc_score(bad, losses))
            found[f"mean to epoch {epoch}"] = float(roc_auc_score(bad, total))
    return found


def by_gradient(fault: str, noise: float, outer: str, epochs: int, seed: int) -> dict[str, float]:
    """Return the AUC of one hypergradient, taken after so many epochs."""
    case = setting(fault, noise, seed)
    step = bilevel.hypergradient(_problem(case, OUTER_LOSSES[outer], epochs))
    return {"AUC": float(roc_auc_score(case.bad, step.grad))}


def by_expected_gradient(noise: float, seed: int) -> dict[str, float]:
    """Return the AUC on flips, with cross-entropy averaged over every draw of validation flips.

    No sampling error of the flips is left, so a fall in the AUC shows a bias.
    """

    def expected_loss(model: nn.Module, weights: Tensor, batch: ImageSet) -> Tensor:
        # Smoothing spreads over all ten classes, and a flip over the nine wrong ones.
        return cross_entropy(model(batch.images), batch.labels, label_smoothing=noise * 10 / 9)

    case = setting("flips", 0.0, seed)
    step = bilevel.hypergradient(_problem(case, expected_loss, epochs=10))
    return {"AUC": float(roc_auc_score(case.bad, step.grad))}


def by_weights(fault: str, noise: float, outer: str, seed: int) -> dict[str, float]:
    """Return the AUC of the weights that `optimize` learns, with one epoch to an outer step."""
    case = setting(fault, noise, seed)
    problem = _problem(case, OUTER_LOSSES[outer], epochs=1)
    result = bilevel.optimize(problem, project=lambda w: w.clamp(0, 1), seed=seed, progress=False)
    return {"AUC": float(roc_auc_score(case.bad, -result.hyper))}


def _problem(case: Setting, outer: Callable[..., Tensor], epochs: int) -> bilevel.Problem:
    batches = case.train.batches(labels.BATCH)
    return bilevel.Problem(
        labels.weighted_loss,
        outer,
        params=case.model,
        hyper=torch.full((len(case.bad),), 0.5),
        inner_data=batches,
        outer_data=[case.validation],
        inner_optimizer={"name": "adam", "lr": RATE},
        inner_steps=epochs * len(batches),
    )
