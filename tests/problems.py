"""Small problems, and oracles for them that share no code with the library."""

import copy
from dataclasses import replace

import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional as F

import bilevel


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def relative_error(found, expected):
    return ((found - expected).norm() / expected.norm()).item()


def sgd(lr, steps, **settings):
    return {"inner_optimizer": {"name": "sgd", "lr": lr, **settings}, "inner_steps": steps}


def quadratic(diagonal=(1, 10), **changes):
    """With the default diagonal, the solution is (1, 0.1) and the hypergradient (1, 0.01)."""
    problem = bilevel.Problem(
        inner=lambda w, hyper: (vector(*diagonal).to(w) * w * w).sum() / 2 - hyper @ w,
        outer=lambda w, hyper: w @ w / 2,
        params=vector(0, 0),
        hyper=vector(1, 1),
    )
    return replace(problem, **changes)


def ridge(**changes):
    x, y, x_val, y_val = randn(30, 5), randn(30, seed=1), randn(20, 5, seed=2), randn(20, seed=3)

    def inner(w, hyper):
        return (x.to(w) @ w - y.to(w)).square().mean() + (hyper.exp() * w * w).sum()

    def outer(w, hyper):
        return (x_val.to(w) @ w - y_val.to(w)).square().mean()

    def closed_form(hyper):
        return outer(torch.linalg.solve(x.T @ x / 30 + hyper.exp().diag(), x.T @ y / 30), hyper)

    problem = bilevel.Problem(inner, outer, torch.zeros(5).double(), randn(5, seed=4) - 1)
    return replace(problem, **changes), jacobian(closed_form, problem.hyper)


def logistic():
    x, x_val, truth = randn(40, 4), randn(30, 4, seed=1), randn(4, seed=2)
    y, y_val = ((x @ truth + randn(40, seed=3)) > 0).double(), (x_val @ truth > 0).double()

    def inner(w, hyper):
        fit = F.binary_cross_entropy_with_logits(x @ w[:4] + w[4], y)
        return fit + (hyper.exp() * w[:4].square()).sum()

    def outer(w, hyper):
        return F.binary_cross_entropy_with_logits(x_val @ w[:4] + w[4], y_val)

    return bilevel.Problem(inner, outer, torch.zeros(5).double(), randn(4, seed=4) - 3)


def mlp():
    x, x_val = randn(30, 2), randn(20, 2, seed=1)

    def error(w, x):
        hidden = torch.tanh(x @ w[:6].view(2, 3) + w[6:9])
        return (hidden @ w[9:] - torch.sin(2 * x[:, 0]) - x[:, 1]).square().mean()

    return bilevel.Problem(
        inner=lambda w, hyper: error(w, x) + (hyper.exp() * w * w).sum(),
        outer=lambda w, hyper: error(w, x_val) + 0.01 * hyper.sin().sum(),
        params=randn(12, seed=2) / 2,
        hyper=randn(12, seed=3) / 4 - 3,
    )


def dense_parts(problem, params):
    """H, the mixed derivative, ∂outer/∂params and ∂outer/∂hyper of a problem on two vectors."""
    (curvature, mixed), _ = hessian(problem.inner, (params, problem.hyper))
    return curvature, mixed, *jacobian(problem.outer, (params, problem.hyper))


def dense_oracle(problem, params):
    """The hypergradient at the minimum near `params`, by Newton's method and a dense solve."""
    for _ in range(5):
        gradient = jacobian(lambda w: problem.inner(w, problem.hyper), params)
        params = params - torch.linalg.solve(dense_parts(problem, params)[0], gradient)
    curvature, mixed, by_params, direct = dense_parts(problem, params)
    return direct - torch.linalg.solve(curvature, by_params) @ mixed


def differences(function, point, step=1e-6):
    axes = torch.eye(point.numel(), dtype=point.dtype).view(-1, *point.shape)
    slopes = [(function(point + step * a) - function(point - step * a)) / (2 * step) for a in axes]
    return torch.tensor([float(slope) for slope in slopes], dtype=point.dtype).view(point.shape)


TORCH_OPTIMIZERS = {
    "sgd": torch.optim.SGD,
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
}


def train_with_torch(problem, hyper):
    """The inner steps as a plain `torch.optim` loop on a copy of a tensor or a module."""
    params, settings = copy.deepcopy(problem.params), dict(problem.inner_optimizer)
    leaves = params.parameters() if isinstance(params, nn.Module) else [params.requires_grad_()]
    optimizer = TORCH_OPTIMIZERS[settings.pop("name")](leaves, **settings)
    data = problem.inner_data
    for step in range(problem.inner_steps):
        optimizer.zero_grad()
        problem.inner(params, hyper, *([data[step % len(data)]] if data else [])).backward()
        optimizer.step()
    return params


def unrolled_oracle(problem, step=1e-6):
    """Finite differences of the outer loss after the same steps, with the same random draws."""

    def outer_loss(hyper):
        torch.default_generator.manual_seed(0)
        return problem.outer(train_with_torch(problem, hyper), hyper).item()

    return differences(outer_loss, problem.hyper, step)
