"""A small regression whose sources agree with the target, contradict it, or say nothing."""

import torch
from torch import nn
from torch.utils.data import IterableDataset, TensorDataset

import bilevel


def examples(count, sign, seed):
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return TensorDataset(x, sign * x.sum(1, keepdim=True))


def sources():
    return {"good": examples(900, 1, 0), "bad": examples(700, -1, 1), "flat": examples(50, 0, 2)}


def loss(model, batch):
    return (model(batch[0]) - batch[1]).square().mean()


def network(*middle):
    with torch.random.fork_rng():
        torch.default_generator.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Linear(8, 1))


def make(model=None, optimizer=None, **changes):
    model = model or network()
    optimizer = optimizer or torch.optim.Adam(model.parameters(), lr=0.01)
    arguments = {"loss": loss, "sources": sources(), "target": examples(200, 1, 3)}
    arguments |= {"batch_size": 16, "steps": 60, "interval": 5, "seed": 0} | changes
    return model, optimizer, bilevel.Mixture(model, optimizer=optimizer, **arguments)


def train(model, optimizer, batches, loss=loss):
    seen = []
    for batch in batches:
        optimizer.zero_grad()
        loss(model, batch).backward()
        optimizer.step()
        seen.append(batch)
    return seen


def run(**changes):
    model, optimizer, mixture = make(**changes)
    train(model, optimizer, mixture, changes.get("loss", loss))
    return mixture


class Stream(IterableDataset):
    """Has no length, and shuffles with torch's global generator."""

    def __init__(self, dataset):
        self.dataset = dataset

    def __iter__(self):
        for index in torch.randperm(len(self.dataset)):
            x, y = self.dataset[index]
            yield x + 0.01 * torch.randn(4), y
