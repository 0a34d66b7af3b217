"""`compile=True` gives the eager gradient, notices every change, and says when it falls back."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import bilevel
from solvers.compiling import compiled
from tests.problems import quadratic, randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

EAGER, COMPILED = {"name": "cg"}, {"name": "cg", "compile": True}
Q = quadratic()


@pytest.fixture(autouse=True)
def _no_programs(monkeypatch):
    monkeypatch.setattr(compiled, "_programs", {})
    monkeypatch.setattr(compiled, "_variants", Counter())


def assert_same_as_eager(problem):
    found, expected = (bilevel.hypergradient(problem, solver) for solver in (COMPILED, EAGER))
    torch.testing.assert_close(found.grad, expected.grad, rtol=1e-7, atol=1e-12)
    assert found.report.inner_grad_norm == pytest.approx(expected.report.inner_grad_norm)


def test_one_real_compilation_serves_every_step_and_any_data():
    captured = {"x": randn(12, 3)}
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2))
    model[2].unused = nn.Linear(1, 1)

    def inner(model, hyper, labels):
        decay = hyper["decay"].exp() * model[0].weight.square().sum()
        return F.cross_entropy(model(captured["x"]), labels) + decay

    problem = bilevel.Problem(
        inner=inner,
        outer=lambda model, hyper: model(randn(5, 3)).square().mean() + hyper["direct"],
        params=model.double(),
        hyper={"decay": vector(0)[0], "direct": vector(0)[0]},
        inner_data=[torch.arange(12) % 2, torch.arange(12) // 6],
        **sgd(0.05, 3, weight_decay=10.0),
    )
    assert_same_as_eager(problem)
    captured["x"] = randn(12, 3, seed=1)
    assert_same_as_eager(problem)
    captured["x"].mul_(2)
    found, expected = (bilevel.optimize(problem, solver, 3).hyper for solver in (COMPILED, EAGER))
    torch.testing.assert_close(found, expected)
    assert len(compiled._programs) == 1


@pytest.fixture
def _interpreted(monkeypatch):
    """Runs the traced stages as they are, which spares the C++ compiler's seconds."""
    monkeypatch.setattr("torch._inductor.compile", lambda module, inputs, options: module)


@pytest.mark.usefixtures("_interpreted")
def test_changed_shapes_numbers_and_branches_are_noticed():
    captured = {"x": randn(4, 2), "scale": 1.0}

    def inner(w, hyper):
        features = captured["x"] if hyper[0] > 0 else captured["x"].cos()
        return captured["scale"] * (features @ w).square().mean() - hyper @ w

    problem = quadratic(inner=inner, **sgd(0.1, 2))
    for change in ({}, {"x": randn(7, 2)}, {"scale": 2.0}):
        captured |= change
        assert_same_as_eager(problem)
    assert_same_as_eager(replace(problem, hyper=vector(-1, 1)))
    assert len(compiled._programs) == 4


@pytest.mark.usefixtures("_interpreted")
def test_a_loss_that_keeps_changing_is_not_compiled_for_ever(monkeypatch):
    monkeypatch.setattr(compiled, "MAX_VARIANTS", 1)
    problem = quadratic(inner=lambda w, h, scale: scale * Q.inner(w, h), inner_data=iter([1, 2, 3]))
    with pytest.warns(bilevel.BilevelWarning, match="keeps changing") as caught:
        bilevel.optimize(replace(problem, **sgd(0.01, 1)), COMPILED, 3)
    assert (len(caught), len(compiled._programs)) == (1, 1)


def without_grad(w, hyper):
    with torch.no_grad():
        target = w.square()
    return Q.inner(w, hyper) + target @ w


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.parametrize(
    "inner",
    [
        without_grad,
        lambda w, hyper: Q.inner(w, hyper) + F.dropout(w, 0.5).square().sum(),
        lambda w, hyper: Q.inner(w, hyper) + w[w > 0].square().sum(),
    ],
    ids=["no_grad", "dropout", "a shape that depends on values"],
)
def test_what_cannot_be_traced_falls_back_with_a_warning(inner):
    problem = quadratic(inner=inner, **sgd(0.05, 3))
    expected = bilevel.hypergradient(problem, EAGER).grad
    torch.manual_seed(0)
    with pytest.warns(bilevel.BilevelWarning, match="fell back to eager"):
        assert relative_error(bilevel.hypergradient(problem, COMPILED).grad, expected) < 1e-12


def test_a_missing_compiler_falls_back_with_a_warning(monkeypatch):
    def fail(*arguments):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr("torch._inductor.compile", fail)
    with pytest.warns(bilevel.BilevelWarning, match="fell back to eager products: No working C"):
        assert relative_error(bilevel.hypergradient(Q, COMPILED).grad, vector(1, 0.01)) < 1e-9
