"""A small network on uneven batches, and dense oracles that share no code with the library."""

from dataclasses import replace

import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.func import functional_call
from torch.nn import functional as F

import bilevel
from tests.problems import randn

X, X_VAL = randn(14, 2), randn(9, 2, seed=1)
TRAIN, VALIDATION = (X, torch.arange(14) % 3), (X_VAL, torch.arange(9) % 3)


def batches(split, size):
    return list(zip(*(part.split(size) for part in split), strict=True))


def fit(outputs, labels):
    return F.cross_entropy(outputs, labels)


def penalty(tensors, hyper):
    return hyper[0].exp() * sum(tensor.square().sum() for tensor in tensors)


def inner(model, hyper, batch):
    """Hyper is a decay, and a scale of the inputs, which reaches the loss through the model."""
    return fit(model(batch[0] * hyper[1]), batch[1]) + penalty(model.parameters(), hyper)


def outer(model, hyper, batch):
    return fit(model(batch[0]), batch[1]) + hyper.sin().sum(), {"first": batch[0][:, 0].mean()}


def classifier(*tail, **changes):
    """At params that are taken for a solution, where the Hessian is indefinite."""
    torch.default_generator.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 3), *tail).double()
    hyper = torch.tensor([-4.0, 1.5], dtype=torch.float64)
    problem = bilevel.Problem(inner, outer, model, hyper, [TRAIN], [VALIDATION], "sgd", 0)
    return replace(problem, **changes)


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def call(model, w, x):
    names, shapes = zip(*((n, p.shape) for n, p in model.named_parameters()), strict=True)
    pieces = w.split([shape.numel() for shape in shapes])
    values = {n: piece.view(shape) for n, piece, shape in zip(names, pieces, shapes, strict=True)}
    return functional_call(model, values, x)


def dense(problem, damping, matrix="hessian", forward=call):
    """The hypergradient on all the data, with the Hessian or the Gauss-Newton matrix inverted."""
    model, hyper, w = problem.params, problem.hyper, flat(problem.params)

    def outputs(w, hyper):
        return forward(model, w, X * hyper[1])

    (curvature, mixed), _ = hessian(
        lambda w, h: fit(outputs(w, h), TRAIN[1]) + penalty([w], h), (w, hyper)
    )
    identity = torch.eye(len(w), dtype=torch.float64)
    if matrix != "hessian":
        slopes = jacobian(lambda w: outputs(w, hyper).flatten(), w)
        loss_hessian = hessian(lambda f: fit(f.view(14, 3), TRAIN[1]), outputs(w, hyper).flatten())
        curvature = slopes.T @ loss_hessian @ slopes
    if matrix == "gauss_newton":
        curvature = curvature + 2 * hyper[0].exp() * identity
    target = jacobian(lambda w: fit(call(model, w, X_VAL), VALIDATION[1]), w)
    return hyper.cos() - torch.linalg.solve(curvature + damping * identity, target) @ mixed
