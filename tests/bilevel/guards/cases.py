"""Small models for the tests of the guards, with a plain `torch.optim` loop as their oracle."""

import re
import warnings
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn.utils import parametrizations

import bilevel
from tests.problems import differences, randn, sgd, vector

SOLVERS = sorted(bilevel.registered_solvers())


UNROLLING = [name for name in SOLVERS if bilevel.registered_solvers()[name].takes_inner_steps]
UNROLLING += [{"name": "unrolled", "checkpoint": True}]


TRAIN, HELD_OUT = randn(2, 6, 4), randn(2, 6, 4, seed=1)
"""The inputs of two tasks."""


MASK = vector(1, 0, 1, 0)


class Layer(nn.Module):
    """A module with the given parts, whose forward is `function(self, x)`."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_buffer = torch.is_tensor(part) and not isinstance(part, nn.Parameter)
            (self.register_buffer if is_buffer else self.__setattr__)(name, part)

    def forward(self, x):
        return self.function(self, x)


def around(*layers):
    return nn.Sequential(nn.Linear(4, 4), nn.Tanh(), *layers, nn.Linear(4, 1))


def error(model, x):
    return (model(x).tanh() - x[:, :1].sin()).square().mean()


@dataclass
class Case:
    make: object
    inner: object = error
    outer: object = error

    def model(self, dtype=torch.float64):
        torch.manual_seed(1)
        return self.make().to(dtype)

    def problem(self, tasks=None, dtype=torch.float64):
        train, held_out = ((x if tasks else x[0]).to(dtype) for x in (TRAIN, HELD_OUT))
        return bilevel.Problem(
            lambda model, hyper, x: hyper.exp() * self.inner(model, x),
            lambda model, hyper, x: self.outer(model, x),
            self.model(dtype),
            torch.tensor(0.0, dtype=dtype),
            [train],
            [held_out],
            tasks=tasks,
            **sgd(0.2, 3, weight_decay=0.1),
        )

    def expected(self, tasks=None):
        def outer_loss(hyper, task):
            model = self.model()
            optimizer = torch.optim.SGD(model.parameters(), 0.2, weight_decay=0.1)
            for _ in range(3):
                optimizer.zero_grad()
                (hyper.exp() * self.inner(model, TRAIN[task])).backward()
                optimizer.step()
            return self.outer(model, HELD_OUT[task]).item()

        count, start = tasks or 1, torch.tensor(0.0).double()
        return differences(lambda h: sum(outer_loss(h, t) for t in range(count)) / count, start)


def hooked(hook, register="register_hook"):
    def make():
        model = around()
        getattr(model[0].weight, register)(hook)
        return model

    return make


def with_module_hook(hook, register="register_full_backward_hook"):
    layer = nn.Linear(4, 4)
    getattr(layer, register)(hook)
    return around(layer)


def backward_of(forward, backward):
    class Custom(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return forward(x)

        @staticmethod
        def backward(ctx, cotangent):
            return backward(cotangent, *ctx.saved_tensors)

    return Layer(lambda self, x: Custom.apply(x))


def own_sine():
    return backward_of(torch.sin, lambda cotangent, x: cotangent * x.cos())


def looked_up(**options):
    def look_up(self, x):
        return x + self.table((x.detach() * 1e-9 + TRAIN[0].to(x))[:, 0].argsort() % 3)

    return around(Layer(look_up, table=nn.Embedding(3, 4, **options)))


def averaging(self, x):
    with torch.no_grad():
        self.mean.lerp_(x.mean(0), 0.5)
    return x - self.mean


def reversal():
    return around(backward_of(torch.clone, lambda cotangent, x: -cotangent))


def spectral():
    return around(parametrizations.spectral_norm(nn.Linear(4, 4)))


def said(problem, solver="unrolled"):
    """Return the error, or else all warnings and any note of a check that could not be made."""
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.simplefilter("always", bilevel.BilevelWarning)
        try:
            report = bilevel.hypergradient(problem, solver).report
        except bilevel.BilevelError as refusal:
            return [str(refusal)]
    notes = [report.message] if "could not check" in report.message else []
    return [str(warning.message) for warning in caught] + notes


def assert_says(pattern, messages):
    assert len(messages) == 1, messages
    assert re.search(pattern, messages[0]), messages


def budgeted(solver):
    has_budget = "max_iter" in bilevel.registered_solvers()[solver].model_fields
    return {"name": solver} | ({"max_iter": 2} if has_budget else {})
