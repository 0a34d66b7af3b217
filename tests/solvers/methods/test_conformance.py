"""Every registered solver, on every problem, to the accuracy that its theory promises."""

import functools
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bilevel
from tests import problems
from tests.problems import randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

SOLVERS = sorted(bilevel.registered_solvers())
IGNORE_CURVATURE = ("identity", "finite_difference", "one_step")
STOCHASTIC = ("amigo", "soba", "saba")
"""On a single batch these run `cg`, so their own rows are those on several batches."""
EXACT = [name for name in SOLVERS if name not in (*IGNORE_CURVATURE, *STOCHASTIC)]
DISTINCT = [name for name in EXACT if name not in ("auto", "forward")]
"""Without inner steps, `auto` runs `cg` and `forward` runs `unrolled`."""
BUDGETS = {"neumann": {"max_iter": 5000}}


@functools.cache
def case(name):
    if name == "quadratic":
        return problems.quadratic(), vector(1, 0.01)
    if name == "ridge":
        return problems.ridge()
    problem = getattr(problems, name)()
    return problem, problems.dense_oracle(problem, bilevel.hypergradient(problem, "cg").params)


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (solver, name)
        for solver in SOLVERS
        for name in ("quadratic", "ridge", "logistic", "mlp")
        # With one batch and no inner steps given, these hand over to cg or unrolled.
        if solver not in (*STOCHASTIC, "forward", "auto") or name == "ridge"
    ],
)
def test_agrees_with_the_oracle(solver, name):
    problem, expected = case(name)
    step = bilevel.hypergradient(problem, {"name": solver, **BUDGETS.get(solver, {})})
    if solver in IGNORE_CURVATURE:
        _, mixed, by_params, direct = problems.dense_parts(problem, step.params)
        expected = direct - by_params @ mixed
    assert relative_error(step.grad, expected) < 1e-6
    assert step.report.converged == (solver not in IGNORE_CURVATURE)
    if solver != "one_step":  # which does not compute the inner gradient
        assert step.report.inner_converged
        assert step.report.inner_grad_norm < 1e-8


def on_batches(problem):
    """The same problem on two equal batches, which leaves no noise to hide an error."""
    return replace(
        problem, inner=lambda w, hyper, batch: problem.inner(w, hyper), inner_data=[vector(0)] * 2
    )


def decayed_with_a_direct_term():
    def outer(w, hyper):
        return w @ w / 2 + hyper @ hyper

    solved = {"params": vector(1 / 2, 1 / 3), **sgd(0.1, 2, weight_decay=1.0)}
    return problems.quadratic((1, 2), outer=outer, **solved), vector(2 + 1 / 4, 2 + 1 / 9)


@pytest.mark.parametrize("make", [problems.ridge, decayed_with_a_direct_term])
@pytest.mark.parametrize("solver", STOCHASTIC)
def test_agrees_with_the_oracle_on_batches(solver, make):
    problem, expected = make()
    step = bilevel.hypergradient(on_batches(problem), {"name": solver, "max_iter": 300})
    assert relative_error(step.grad, expected) < 1e-6
    assert step.report.iterations == 300


@pytest.mark.parametrize("solver", STOCHASTIC)
def test_a_trainer_on_batches_reaches_the_oracle(solver):
    problem, expected = decayed_with_a_direct_term()
    problem, grads = on_batches(replace(problem, params=vector(0, 0), inner_steps=10)), []
    keep = {"transform_grad": lambda step: grads.append(step.grad) or step.grad}
    bilevel.optimize(problem, solver, 12, {"name": "sgd", "lr": 0}, progress=False, **keep)
    assert relative_error(grads[0], expected) > 1e-3
    assert relative_error(grads[-1], expected) < 1e-6


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize(
    "inner", [sgd(0.15, 90, momentum=0.3), {"inner_optimizer": {"name": "sgd", "lr": 0.2}}]
)
def test_agrees_under_a_given_inner_optimizer(solver, inner):
    problem, expected = problems.ridge(**inner)
    assert relative_error(bilevel.hypergradient(problem, solver).grad, expected) < 1e-6


@pytest.mark.parametrize("solver", EXACT)
def test_agrees_when_params_already_solve_the_problem(solver):
    problem = problems.quadratic(params=vector(1, 0.1), inner_steps=0)
    step = bilevel.hypergradient(problem, solver)
    assert relative_error(step.grad, vector(1, 0.01)) < 1e-6
    assert step.report.inner_steps == 0


@pytest.mark.parametrize("solver", EXACT)
def test_includes_the_inner_optimizers_weight_decay(solver):
    step = bilevel.hypergradient(problems.quadratic(**sgd(0.15, 100, weight_decay=1.0)), solver)
    assert relative_error(step.grad, vector(1 / 4, 1 / 121)) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_outer_loss_constant_in_params_gives_exactly_the_direct_term(solver):
    problem = problems.quadratic(outer=lambda w, hyper: (hyper * vector(2, 3)).sum())
    assert bilevel.hypergradient(problem, solver).grad.tolist() == [2, 3]


@pytest.mark.parametrize("solver", DISTINCT)
def test_the_direct_term_is_added_and_given_apart(solver):
    problem = problems.quadratic(outer=lambda w, hyper: w @ w / 2 + hyper @ hyper)
    step = bilevel.hypergradient(problem, solver)
    assert relative_error(step.grad, vector(3, 2.01)) < 1e-6
    assert step.direct_grad.tolist() == [2, 2]


@pytest.mark.parametrize("solver", DISTINCT)
def test_zero_dimensional_params(solver):
    zero, three = vector(0, 3)
    problem = bilevel.Problem(lambda w, h: (w - h) ** 2, lambda w, h: w * w / 2, zero, three)
    step = bilevel.hypergradient(problem, solver)
    assert step.grad.shape == ()
    assert step.grad.item() == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("solver", DISTINCT)
def test_a_weight_and_bias_that_are_coupled(solver):
    x, y = randn(20, 2) + 1, randn(20, seed=1)

    def loss(params, hyper):
        error = (x @ params["weight"] + params["bias"] - y).square().mean()
        return error + (hyper.exp() * params["weight"].square()).sum()

    def outer(params, hyper):
        return (params["weight"].sum() + params["bias"] - 1) ** 2

    def by_closed_form(hyper):
        design = torch.cat([x, torch.ones(20, 1)], dim=1)
        penalty = torch.cat([hyper.exp(), vector(0)]).diag()
        return (
            torch.linalg.solve(design.T @ design / 20 + penalty, design.T @ y / 20).sum() - 1
        ) ** 2

    params = {"weight": vector(0, 0), "bias": vector(0)[0]}
    step = bilevel.hypergradient(bilevel.Problem(loss, outer, params, vector(-1, 0)), solver)
    assert relative_error(step.grad, problems.differences(by_closed_form, vector(-1, 0))) < 1e-6


@pytest.mark.parametrize("solver", DISTINCT)
@pytest.mark.parametrize(("inner_scale", "outer_scale"), [(1e-20, 1), (1e20, 1e-20), (1e-9, 1e20)])
def test_extreme_loss_scales_in_float32(solver, inner_scale, outer_scale):
    problem, expected = problems.ridge()
    scaled = bilevel.Problem(
        inner=lambda w, hyper: inner_scale * problem.inner(w, hyper),
        outer=lambda w, hyper: outer_scale * problem.outer(w, hyper),
        params=problem.params.float(),
        hyper=problem.hyper.float(),
    )
    step = bilevel.hypergradient(scaled, solver)
    assert step.grad.dtype == torch.float32
    assert relative_error(step.grad.double() / outer_scale, expected) < 5e-3
    assert step.report.converged


@given(size=st.integers(1, 8), seed=st.integers(0, 1000), damping=st.sampled_from([0.0, 0.5]))
def test_random_positive_definite_systems(size, seed, damping):
    root = randn(size, size, seed=seed)
    matrix, target = root @ root.T + 0.1 * torch.eye(size), randn(size, seed=seed + 1)
    hyper = randn(size, seed=seed + 2)
    problem = bilevel.Problem(
        lambda w, h: w @ matrix @ w / 2 - h @ w, lambda w, h: target @ w, target, hyper
    )
    problem = replace(
        problem, params=torch.linalg.solve(matrix, hyper), inner_steps=0, guards=False
    )
    expected = torch.linalg.solve(matrix + damping * torch.eye(size), target)
    for solver in ("cg", "gmres", "direct", "nystrom", "penalty"):
        step = bilevel.hypergradient(problem, {"name": solver, "damping": damping})
        assert relative_error(step.grad, expected) < 1e-5, solver
