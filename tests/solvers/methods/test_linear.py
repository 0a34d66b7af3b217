"""Exits, budgets, warm starts and reports of the implicit solvers."""

import warnings
from dataclasses import replace

import pytest
import torch

import bilevel
from tests.problems import quadratic, randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

SADDLE = quadratic((1, -1), params=vector(1, -1), inner_steps=0)


def spectrum_problem(eigenvalues):
    """Its hypergradient is the solution x of the linear system itself."""
    size = len(eigenvalues)
    rotation = torch.linalg.qr(randn(size, size)).Q
    matrix, target = rotation * eigenvalues @ rotation.T, randn(size, seed=1)
    zeros = torch.zeros(size).double()
    problem = bilevel.Problem(
        lambda w, h: w @ matrix @ w / 2 - h @ w, lambda w, h: target @ w, zeros, zeros
    )
    return replace(problem, inner_steps=0), matrix, target


def test_two_cg_steps_solve_two_dimensions():
    step = bilevel.hypergradient(quadratic(), {"name": "cg", "max_iter": 2})
    assert relative_error(step.grad, vector(1, 0.01)) < 1e-11
    assert (step.report.status, step.report.iterations) == ("converged", 2)


@pytest.mark.parametrize("tol", [None, 0.0])
def test_cg_keeps_the_iterate_that_is_exact(tol):
    step = bilevel.hypergradient(quadratic((2, 2)), {"name": "cg", "tol": tol})
    assert relative_error(step.grad, vector(0.25, 0.25)) < 1e-11


@pytest.mark.parametrize("solver", ["cg", "neumann", "direct", "nystrom", "penalty", "unrolled"])
def test_negative_curvature_is_named_and_never_gives_zeros(solver):
    with pytest.warns(bilevel.BilevelWarning, match="Negative curvature.*damping") as caught:
        step = bilevel.hypergradient(SADDLE, solver)
    assert len(caught) == 1
    assert step.report.status == "negative_curvature"
    assert 0.1 < step.grad.norm() < 100


def test_gmres_solves_an_indefinite_system():
    assert relative_error(bilevel.hypergradient(SADDLE, "gmres").grad, vector(1, 1)) < 1e-12


def test_damping_removes_negative_curvature():
    step = bilevel.hypergradient(SADDLE, {"name": "cg", "damping": 3})
    assert relative_error(step.grad, vector(1 / 4, -1 / 2)) < 1e-12


@pytest.mark.parametrize("solver", ["cg", "gmres", "direct", "neumann"])
def test_a_singular_system_is_not_called_converged(solver):
    problem, _, _ = spectrum_problem(vector(0, 1, 2, 3))
    with warnings.catch_warnings(action="ignore"):
        step = bilevel.hypergradient(problem, solver)
    assert not step.report.converged
    assert step.grad.norm() < 1e4


@pytest.mark.parametrize("solver", ["cg", "gmres", "direct", "neumann", "unrolled"])
def test_an_entry_that_only_the_outer_loss_sees_does_not_spoil_the_rest(solver):
    problem = bilevel.Problem(
        inner=lambda w, hyper: quadratic().inner(w[:2], hyper),
        outer=lambda w, hyper: w @ w / 2,
        params=vector(0, 0, 5),
        hyper=vector(1, 1),
    )
    assert relative_error(bilevel.hypergradient(problem, solver).grad, vector(1, 0.01)) < 1e-6


def test_an_absurd_neumann_step_is_still_called_too_long():
    with pytest.warns(bilevel.BilevelWarning, match="is above 2/λ_max"):
        bilevel.hypergradient(quadratic(), {"name": "neumann", "step": 1e30})


def test_neumann_divergence_is_reported_with_its_remedy():
    message = r"diverged after \d+ terms: step=0.3 is above 2/λ_max = 0.2\. Leave `step` out"
    with pytest.warns(bilevel.BilevelWarning, match=message):
        step = bilevel.hypergradient(quadratic(), {"name": "neumann", "step": 0.3})
    assert step.report.status == "diverged"
    assert step.grad.norm() < 2


@pytest.mark.parametrize("settings", [{"step": 0.05, "max_iter": 500}, {}])
def test_neumann_converges(settings):
    step = bilevel.hypergradient(quadratic(), {"name": "neumann", **settings})
    assert relative_error(step.grad, vector(1, 0.01)) < 1e-9


def test_a_whole_neumann_series_keeps_the_terms_that_grow():
    solver = {"name": "neumann", "step": 0.4, "max_iter": 5, "whole_series": True}
    step = bilevel.hypergradient(quadratic(), solver)
    expected = sum(0.4 * vector(0.6, -3) ** k for k in range(6)) * vector(1, 0.1)
    assert relative_error(step.grad, expected) < 1e-10
    assert (step.report.status, step.report.hvps) == ("approximate", 5)


def test_a_short_neumann_series_is_the_partial_sum():
    step = bilevel.hypergradient(quadratic(), {"name": "neumann", "step": 0.05, "max_iter": 5})
    expected = sum(0.05 * vector(0.95, 0.5) ** k for k in range(6)) * vector(1, 0.1)
    assert relative_error(step.grad, expected) < 1e-10
    assert (step.report.status, step.report.hvps) == ("max_iter", 5)
    assert "budget" in step.report.message


@pytest.mark.parametrize(
    "solver",
    [
        {"name": "cg", "max_iter": 4},
        {"name": "gmres", "max_iter": 7, "restart": 3},
        {"name": "nystrom", "rank": 5},
        {"name": "identity", "scale": 0.1},
        {"name": "finite_difference", "scale": 0.1},
    ],
)
def test_the_reported_residual_is_the_true_one(solver):
    problem, matrix, target = spectrum_problem(torch.logspace(-1, 1, 20).double())
    step = bilevel.hypergradient(problem, solver)
    assert step.report.residual == pytest.approx(relative_error(matrix @ step.grad, target), 1e-6)
    assert not step.report.converged


@pytest.mark.parametrize(
    "solver",
    [
        {"name": "cg", "damping": 1e6},
        {"name": "penalty", "damping": 1e6},
        {"name": "neumann", "step": 1e-7, "max_iter": 5},
    ],
)
def test_neither_damping_nor_a_tiny_step_hides_an_unfinished_inner_solve(solver):
    assert not bilevel.hypergradient(quadratic(**sgd(0.05, 2)), solver).report.inner_converged


def test_an_unfinished_inner_solve_shows_in_the_report():
    report = bilevel.hypergradient(quadratic(**sgd(0.05, 2)), "cg").report
    assert report.status == "inner_not_converged"
    assert not report.converged
    assert report.inner_grad_norm == pytest.approx(vector(0.9025, 0.25).norm().item())


def test_nystrom_is_exact_for_damped_curvature_of_low_rank():
    problem, matrix, target = spectrum_problem(torch.cat([vector(9, 4, 1), torch.zeros(17)]))
    step = bilevel.hypergradient(problem, {"name": "nystrom", "rank": 5, "damping": 0.1})
    expected = torch.linalg.solve(matrix + 0.1 * torch.eye(20).double(), target)
    assert relative_error(step.grad, expected) < 1e-9


def test_the_preconditioner_saves_products_counting_its_own():
    problem, matrix, target = spectrum_problem(1e-6 + 0.7 ** torch.arange(200).double())
    plain, helped = (
        bilevel.hypergradient(problem, {"name": "cg", "preconditioner_rank": rank, "tol": 1e-8})
        for rank in (0, 50)
    )
    assert relative_error(helped.grad, torch.linalg.solve(matrix, target)) < 1e-6
    assert helped.report.iterations + 50 < helped.report.hvps < plain.report.hvps / 2


@pytest.mark.parametrize("name", ["cg", "gmres", "neumann"])
def test_a_warm_start_saves_products_and_keeps_the_answer(name):
    problem, _, _ = spectrum_problem(torch.logspace(0, 1, 30).double())
    cold, warm = (
        bilevel.optimize(problem, {"name": name, "warm_start": on}, 3, {"name": "sgd", "lr": 0.1})
        for on in (False, True)
    )
    assert relative_error(warm.hyper, cold.hyper) < 1e-8
    assert warm.history[-1].report.hvps < cold.history[-1].report.hvps / 3


def test_direct_refuses_a_large_problem_before_solving_it():
    problem = bilevel.Problem(lambda w, h: w @ h, lambda w, h: w.sum(), randn(2001), randn(2001))
    with pytest.raises(bilevel.ProblemError, match=r"max_size=2000.*2001.*cg"):
        bilevel.hypergradient(problem, "direct")


@pytest.mark.parametrize("solver", ["cg", "neumann", "gmres", "direct", "nystrom", "identity"])
def test_curvature_that_is_not_finite_raises(solver):
    problem = quadratic(inner=lambda w, h: (h * w.abs() ** 1.5).sum(), inner_steps=0)
    with pytest.raises(bilevel.NonFiniteError, match="Hessian-vector product"):
        bilevel.hypergradient(replace(problem, outer=lambda w, h: w.sum()), solver)
