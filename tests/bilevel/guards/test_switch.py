"""`Problem(guards=False)`."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import bilevel
from tests.problems import quadratic, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def half_detached(w, hyper):
    return ((w + w.detach()) / 2 - hyper).square().sum()


def total(w, hyper):
    return w.sum()


def test_without_guards_a_fault_is_silent_and_no_call_is_repeated_in_float64():
    dtypes = set()
    problem = bilevel.Problem(
        lambda w, hyper: dtypes.add(w.dtype) or half_detached(w, hyper),
        total,
        torch.zeros(1),
        torch.ones(1),
        **sgd(0.1, 3),
    )
    unguarded = bilevel.hypergradient(replace(problem, guards=False), "unrolled")
    assert dtypes == {torch.float32}
    with pytest.warns(bilevel.BilevelWarning, match="detached"):
        assert torch.equal(bilevel.hypergradient(problem, "unrolled").grad, unguarded.grad)
    assert torch.float64 in dtypes


@pytest.mark.parametrize("solver", ["cg", {"name": "unrolled", "checkpoint": True}])
def test_without_guards_the_draws_of_numpy_are_still_repeated(solver):
    def gradient(guards):
        np.random.seed(0)
        problem = quadratic(inner=lambda w, h: np.random.rand() * (w - h).square().sum())
        return bilevel.hypergradient(replace(problem, guards=guards, **sgd(0.1, 5)), solver).grad

    assert torch.equal(gradient(False), gradient(True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inner": lambda w, h: w * h}, "not a scalar"),
        ({"outer": lambda w, h, batch: w @ w}, "must take"),
        ({"inner": lambda w, h: (w - 1) @ w}, "No gradient reaches"),
        ({"outer": lambda w, h: (w - w.detach()).sqrt().sum()}, "outer gradient"),
    ],
)
def test_without_guards_the_cheap_errors_stay(changes, message):
    with pytest.raises(bilevel.BilevelError, match=message):
        bilevel.hypergradient(quadratic(guards=False, **changes))


def test_a_problem_pickled_without_the_field_has_guards():
    problem = bilevel.Problem(half_detached, total, vector(0), vector(1), **sgd(0.1, 3))
    del vars(problem)["guards"]
    loaded = replace(pickle.loads(pickle.dumps(problem)), inner_steps=2)
    with pytest.warns(bilevel.BilevelWarning, match="detached"):
        bilevel.hypergradient(loaded, "unrolled")
