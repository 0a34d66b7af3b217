"""Inner levels that are not the gradient of a loss."""

import pytest
import torch

import bilevel
from tests.problems import differences, randn, relative_error

MATRIX = randn(4, 4) / 5
HYPER = randn(4, seed=1)


def contraction(state, hyper):
    return torch.tanh(MATRIX @ state + hyper)


def outer(state, hyper):
    return (state - 0.3).square().sum()


def by_iteration(hyper):
    state = torch.zeros(4).double()
    for _ in range(200):
        state = contraction(state, hyper)
    return outer(state, hyper)


def problem(kind):
    inner = contraction if kind == "fixed_point" else lambda s, h: 3 * (s - contraction(s, h))
    return bilevel.Problem(inner, outer, torch.zeros(4).double(), HYPER, inner_kind=kind)


@pytest.mark.parametrize("kind", ["fixed_point", "update"])
@pytest.mark.parametrize("solver", ["gmres", "direct", "neumann", "unrolled", "auto"])
def test_a_jacobian_that_is_not_symmetric(solver, kind):
    step = bilevel.hypergradient(problem(kind), solver)
    assert relative_error(step.grad, differences(by_iteration, HYPER)) < 1e-6
    assert step.report.converged


@pytest.mark.parametrize("solver", ["cg", "nystrom", "penalty", "finite_difference"])
def test_solvers_that_need_symmetry_refuse(solver):
    with pytest.raises(bilevel.ProblemError, match=r"symmetric.*gmres"):
        bilevel.hypergradient(problem("fixed_point"), solver)


def test_an_update_of_the_wrong_shape_is_refused():
    wrong = bilevel.Problem(outer, outer, HYPER, HYPER, inner_kind="update")
    with pytest.raises(bilevel.ProblemError, match=r"shape \(4,\)"):
        bilevel.hypergradient(wrong)
