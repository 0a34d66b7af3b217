"""The training loop that every method shares, and batches in fixed proportions."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, TensorDataset

from mixture_study.settings import Setting

Batches = Callable[[nn.Module, torch.optim.Optimizer], Iterable[Any]]
"""Makes a run's batches, given the model and the optimiser that they will train."""


def train(setting: Setting, seed: int, batches: Batches) -> dict[str, float]:
    """Train with warm-up, linear decay and clipping. Return the final losses and the CPU time."""
    torch.manual_seed(seed)
    model = setting.model().train()
    optimizer = setting.optimizer([p for p in model.parameters() if p.requires_grad])
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda t: min((t + 1) / (0.05 * setting.steps), 1 - 0.95 * t / setting.steps)
    )
    started = time.process_time()
    for batch in batches(model, optimizer):
        optimizer.zero_grad()
        setting.loss(model, batch).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
    seconds = time.process_time() - started
    validation, test = (_mean_loss(setting, model, d) for d in (setting.validation, setting.test))
    return {"validation": validation, "test": test, "seconds": seconds}


def fixed(setting: Setting, weights: Sequence[float], seed: int) -> Batches:
    """A plain `DataLoader`. As in `Mixture`, shares are exact and each source runs in epochs."""
    rng, data = np.random.default_rng(seed), ConcatDataset[Any](setting.sources.values())
    bounds = itertools.pairwise([0, *data.cumulative_sizes])
    epochs = [_shuffled_forever(range(*span), rng) for span in bounds]

    def rows() -> Iterator[list[int]]:
        owed, shares = np.zeros(len(epochs)), np.divide(weights, sum(weights))
        for _ in range(setting.steps):
            owed += shares * setting.batch_size
            batch = []
            for _ in range(setting.batch_size):
                owed[source := owed.argmax()] -= 1
                batch.append(next(epochs[source]))
            yield batch

    return lambda model, optimizer: DataLoader(data, batch_sampler=rows())


def _shuffled_forever(rows: range, rng: np.random.Generator) -> Iterator[int]:
    while True:
        yield from rng.permutation(rows).tolist()


@torch.no_grad()
def _mean_loss(setting: Setting, model: nn.Module, data: TensorDataset) -> float:
    batches = [data[start : start + 200] for start in range(0, len(data), 200)]
    total = sum(setting.loss(model.eval(), batch).item() * len(batch[0]) for batch in batches)
    return total / len(data)
