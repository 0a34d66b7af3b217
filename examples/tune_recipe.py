"""Tune the optimiser of a plain PyTorch training script, as docs/tutorial.md explains."""

from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn, optim
from torch.distributions.constraints import positive, unit_interval
from torch.nn import functional as F
from torch.optim.lr_scheduler import CosineAnnealingLR
from torch.utils.data import DataLoader, TensorDataset

import bilevel

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
splits = torch.randperm(len(labels)).split([1000, 400, 397])
train, validation, test = ((images[rows].float() / 16, labels[rows]) for rows in splits)
loader = DataLoader(TensorDataset(*train), batch_size=50, shuffle=True)
EPOCHS = 4
STEPS = EPOCHS * len(loader)


def loss(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    return F.cross_entropy(model(batch[0]), batch[1])


def build(settings: dict[str, Any]) -> tuple[nn.Module, optim.AdamW, CosineAnnealingLR]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 10))
    optimizer = optim.AdamW(model.parameters(), **settings)
    return model, optimizer, CosineAnnealingLR(optimizer, STEPS)


def fit(settings: dict[str, Any]) -> nn.Module:
    model, optimizer, scheduler = build(settings)
    for _ in range(EPOCHS):
        for batch in loader:
            optimizer.zero_grad()
            loss(model, batch).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            scheduler.step()
    return model


defaults = {"lr": 1e-3, "betas": (0.9, 0.999), "weight_decay": 0.01}
print(f"test loss {loss(fit(defaults), test):.2f}")

# Everything above is the unchanged training script. The lines below tune it.
model, optimizer, scheduler = build(defaults)
recipe = bilevel.Recipe(optimizer, scheduler, clip_grad_norm=1.0, settings=lambda hyper, _: hyper)
problem = bilevel.Problem(
    inner=lambda model, hyper, batch: loss(model, batch),
    outer=lambda model, hyper: loss(model, validation),
    params=model,
    hyper={name: torch.tensor(value) for name, value in defaults.items()},
    constraints={"lr": positive, "betas": unit_interval, "weight_decay": positive},
    inner_data=loader,
    inner_optimizer=recipe,
    inner_steps=STEPS,
)
result = bilevel.optimize(problem, steps=3)

tuned = {name: value.tolist() for name, value in result.hyper.items()}
print(tuned)
print(f"test loss {loss(fit(tuned), test):.2f}")
