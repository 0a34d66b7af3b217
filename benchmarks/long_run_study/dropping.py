"""Predict what dropping 1% of the training data does to test losses, and retrain to find out."""

import copy
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from minibatch_study import images
from minibatch_study.images import ImageSet
from scipy.stats import spearmanr
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import bilevel

EXAMPLES, SIDE, BATCH, EPOCHS = 4000, 14, 100, 5
SUBSETS, SINGLES = 40, 3
"""The number of retrainings, and of test examples whose own losses are predicted too."""

ACTIVATIONS = {"GELU": nn.GELU, "ReLU": nn.ReLU}
OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], torch.optim.Optimizer]] = {
    "SGD": lambda params: torch.optim.SGD(params, 0.1, momentum=0.9),
    "Adam": lambda params: torch.optim.Adam(params, 0.01),
    "Adam, eps 1e-3": lambda params: torch.optim.Adam(params, 0.01, eps=1e-3),
}
THROUGH_THE_RUN = {"name": "unrolled", "checkpoint": True}
INFLUENCE = {"name": "cg", "whole_data": True, "curvature": "gauss_newton", "max_iter": 20}


class TrainingRun:
    """One training run. The seed fixes the split, the initial weights and every batch."""

    def __init__(self, activation: str, optimizer: str, seed: int) -> None:
        torch.manual_seed(seed)
        self.train, self.test = images.splits(seed, EXAMPLES, side=SIDE)
        self.model = images.mlp(SIDE)
        self.model[2] = ACTIVATIONS[activation]()  # type: ignore[operator]
        self.optimizer = OPTIMIZERS[optimizer]
        epochs = (self.train.where(torch.randperm(EXAMPLES)).batches(BATCH) for _ in range(EPOCHS))
        self.batches = list(itertools.chain.from_iterable(epochs))

    def targets(self, model: nn.Module) -> Tensor:
        """Return the losses to predict: the mean test loss, then some single test losses."""
        losses = cross_entropy(model(self.test.images), self.test.labels, reduction="none")
        return torch.cat([losses.mean()[None], losses[:SINGLES]])

    def retrained(self, dropped: Tensor) -> nn.Module:
        """Train by a plain loop, on batches without the dropped examples."""
        model = copy.deepcopy(self.model)
        optimizer = self.optimizer(model.parameters())
        for whole in self.batches:
            batch = whole.where(~dropped[whole.rows])
            optimizer.zero_grad()
            cross_entropy(model(batch.images), batch.labels).backward()
            optimizer.step()
        return model

    def problem(self) -> bilevel.Problem:
        return bilevel.Problem(
            _weighted_loss,
            lambda model, weights: self.targets(model)[0],
            self.model,
            torch.ones(EXAMPLES),
            inner_data=self.batches,
            inner_optimizer=self.optimizer(self.model.parameters()),
            inner_steps=len(self.batches),
        )

    def effects(self, problem: bilevel.Problem, solver: dict[str, Any], count: int) -> Tensor:
        """Predict the effect of dropping each example on the first `count` targets."""
        weights = torch.ones(EXAMPLES, requires_grad=True)
        targets = self.targets(bilevel.solve(replace(problem, hyper=weights), solver))[:count]
        return -torch.stack(
            [torch.autograd.grad(t, weights, retain_graph=True)[0] for t in targets]
        )


def assess(activation: str, optimizer: str, seed: int, *dampings: float) -> dict[str, float]:
    """Correlate predictions with retraining. Each damping adds an influence function to compare."""
    run = TrainingRun(activation, optimizer, seed)
    dropped = torch.stack([torch.randperm(EXAMPLES) < EXAMPLES // 100 for _ in range(SUBSETS)])
    trained = run.retrained(torch.zeros(EXAMPLES, dtype=torch.bool))
    started = time.process_time()
    actual = torch.stack([run.targets(run.retrained(mask)).detach() for mask in dropped], dim=1)
    training, started = (time.process_time() - started) / SUBSETS, time.process_time()

    def correlations(effects: Tensor) -> list[float]:
        pairs = zip(effects @ dropped.float().T, actual, strict=False)
        return [spearmanr(*pair).statistic for pair in pairs]

    mean, *singles = correlations(run.effects(run.problem(), THROUGH_THE_RUN, 1 + SINGLES))
    found = {
        "mean loss": mean,
        "single losses": float(np.mean(singles)),
        "trainings a target": (time.process_time() - started) / training / (1 + SINGLES),
        "accuracy": (trained(run.test.images).argmax(1) == run.test.labels).float().mean().item(),
    }
    one_pass = run.train.batches(10 * BATCH)
    end = replace(
        run.problem(), params=trained, inner_data=one_pass, inner_optimizer=None, inner_steps=0
    )
    for damping in dampings:
        effects = run.effects(end, INFLUENCE | {"damping": damping}, 1)
        found[f"influence {damping}"] = correlations(effects)[0]
    return found


def _weighted_loss(model: nn.Module, weights: Tensor, batch: ImageSet) -> Tensor:
    own = weights[batch.rows]
    return cross_entropy(model(batch.images), batch.labels, reduction="none") @ own / own.sum()
