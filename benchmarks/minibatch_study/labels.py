"""Find wrong labels with one hypergradient, and learn example weights that discount them."""

import copy
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import bilevel
from minibatch_study import images
from minibatch_study.images import ImageSet

MODELS: dict[str, tuple[Callable[[int], nn.Module], int]] = {
    "MLP": (images.mlp, 28),
    "CNN": (images.cnn, 14),
}
"""Each model's constructor, and the side length of its images."""
RECIPES: dict[str, dict[str, Any]] = {
    "SGD": {"name": "sgd", "lr": 0.05, "momentum": 0.9, "weight_decay": 1e-3},
    "Adam": {"name": "adam", "lr": 3e-3},
}
BATCH = 100
OUTER_STEPS, INNER_STEPS = 300, 10
SCORED = range(260, 301, 10)
"""The outer steps after which the test accuracy is taken. A single one would be noisy."""


def weighted_loss(model: nn.Module, weights: Tensor, batch: ImageSet) -> Tensor:
    losses = cross_entropy(model(batch.images), batch.labels, reduction="none")
    return (weights[batch.rows] * losses).mean()


def plain_loss(model: nn.Module, weights: Tensor | None, batch: ImageSet) -> Tensor:
    return cross_entropy(model(batch.images), batch.labels)


def _problem(
    model: nn.Module, train: ImageSet, validation: ImageSet, recipe: str, steps: int
) -> bilevel.Problem:
    return bilevel.Problem(
        weighted_loss,
        plain_loss,
        params=model,
        hyper=torch.full((len(train.labels),), 0.5),
        inner_data=train.batches(BATCH),
        outer_data=validation.batches(BATCH),
        inner_optimizer=RECIPES[recipe],
        inner_steps=steps,
    )


def find(solver: Any, seed: int, steps: int = 300) -> dict[str, float]:
    """Measure how well one hypergradient, after ten epochs, ranks the 30% of wrong labels."""
    torch.manual_seed(seed)
    train, validation, _ = images.splits(seed, 3000, 1000)
    train, wrong = images.mislabelled(train, 0.3)
    step = bilevel.hypergradient(_problem(images.mlp(28), train, validation, "Adam", steps), solver)
    return {
        "AUC": float(roc_auc_score(wrong, step.grad)),
        "examples with a gradient": step.grad.count_nonzero().item(),
        "products": step.report.hvps,
    }


def clean(name: str, recipe: str, solver: Any, seed: int) -> dict[str, float]:
    """Learn the example weights with 40% of labels wrong, and return the test accuracy."""
    model, train, _, validation, test = _setting(name, seed)
    problem = _problem(model, train, validation, recipe, INNER_STEPS)
    trainer = bilevel.Trainer(problem, solver, project=lambda w: w.clamp(0, 1), seed=seed)
    scores = []
    for _ in range(OUTER_STEPS):
        if trainer.step().step in SCORED:
            scores.append(_accuracy(trainer.params, test))
    return {"accuracy": statistics.fmean(scores)}


def step_cost(name: str, steps: int) -> dict[str, float]:
    """Time an outer step in ms, as a mean of 50 that includes occasional spectrum estimates."""
    model, train, _, validation, _ = _setting(name, 0)
    problem = _problem(model, train, validation, "SGD", steps)
    solvers: dict[str, Any] = {"auto": "auto", "unrolled": "unrolled"}
    solvers["neumann, 20 products"] = {"name": "neumann", "max_iter": 20}
    trainers = {label: bilevel.Trainer(problem, solver) for label, solver in solvers.items()}
    seconds = dict.fromkeys(trainers, 0.0)
    for turn, (label, trainer) in itertools.product(range(52), trainers.items()):
        started = time.perf_counter()
        trainer.step()
        seconds[label] += (time.perf_counter() - started) * (turn >= 2)
    return {label: 1e3 * total / 50 for label, total in seconds.items()}


def bounds(name: str, recipe: str, seed: int) -> dict[str, float]:
    """Return the accuracy of as many plain steps, on all labels and on the right ones alone."""
    model, train, wrong, validation, test = _setting(name, seed)
    found: dict[str, float] = {}
    settings = {key: value for key, value in RECIPES[recipe].items() if key != "name"}
    for label, split in {"all labels": train, "right labels": train.where(~wrong)}.items():
        trained, best, scores = copy.deepcopy(model), (0.0, 0.0), []
        optimizer = getattr(torch.optim, recipe)(trained.parameters(), **settings)
        batches = itertools.cycle(split.batches(BATCH))
        for step in range(1, OUTER_STEPS * INNER_STEPS + 1):
            optimizer.zero_grad()
            plain_loss(trained, None, next(batches)).backward()
            optimizer.step()
            if step % 30 == 0 and (score := _accuracy(trained, validation)) > best[0]:
                best = score, _accuracy(trained, test)
            if step / INNER_STEPS in SCORED:
                scores.append(_accuracy(trained, test))
        found |= {label: statistics.fmean(scores), f"{label}, stopped early": best[1]}
    return found


def _setting(name: str, seed: int) -> tuple[nn.Module, ImageSet, Tensor, ImageSet, ImageSet]:
    torch.manual_seed(seed)
    make, side = MODELS[name]
    train, validation, test = images.splits(seed, 3000, 1000, side=side)
    return make(side), *images.mislabelled(train, 0.4), validation, test


@torch.no_grad()
def _accuracy(model: nn.Module, split: ImageSet) -> float:
    right = model.eval()(split.images).argmax(1) == split.labels
    model.train()
    return 100 * right.float().mean().item()
