"""How the time and the memory of a hypergradient on the whole data grow with that data."""

import functools
from collections.abc import Callable

import measure
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import bilevel

SIZES = (1000, 10_000)
SOLVER = {"name": "cg", "whole_data": True, "damping": 1.0, "max_iter": 5, "tol": 0}
VARIANTS = {
    "a list, Hessian": (list, {}, {}),
    "a list, Gauss-Newton": (list, {"curvature": "gauss_newton"}, {}),
    "a shuffled loader, Hessian": (None, {}, {}),
    "a list, after 3 steps of L-BFGS": (list, {}, {"inner_optimizer": "lbfgs", "inner_steps": 3}),
}


def growth(variant: str, repeats: int = 7) -> dict[str, float]:
    calls = {size: _hypergradient(variant, size) for size in SIZES}
    small, large = (timing.median for timing in measure.interleaved(calls, repeats).values())
    low, high = map(measure.peak_bytes, calls.values())
    return {
        "ms": 1e3 * small,
        "ms at 10×": 1e3 * large,
        "time ratio": large / small,
        "MiB": low / 2**20,
        "memory ratio": high / low,
    }


def _hypergradient(variant: str, size: int) -> Callable[[], object]:
    torch.manual_seed(0)
    container, settings, changes = VARIANTS[variant]
    model = nn.Sequential(nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, 10))
    x, y = torch.randn(SIZES[0], 64), torch.randint(10, SIZES[:1])
    # Copies of the same rows, so that both sizes take the same iterations.
    rows = TensorDataset(x.repeat(size // len(x), 1), y.repeat(size // len(x)))
    loader = DataLoader(rows, 100, shuffle=True)
    data = container(loader) if container else loader
    arguments = {"inner_optimizer": "sgd", "inner_steps": 0} | changes
    problem = bilevel.Problem(_inner, _outer, model, torch.tensor(-6.0), data, data, **arguments)  # type: ignore[arg-type]
    return functools.partial(bilevel.hypergradient, problem, SOLVER | settings)


def _outer(model: nn.Module, log_decay: Tensor, batch: list[Tensor]) -> Tensor:
    return cross_entropy(model(batch[0]), batch[1])


def _inner(model: nn.Module, log_decay: Tensor, batch: list[Tensor]) -> Tensor:
    squares = torch.stack([weight.square().sum() for weight in model.parameters()])
    return _outer(model, log_decay, batch) + log_decay.exp() * squares.sum()
