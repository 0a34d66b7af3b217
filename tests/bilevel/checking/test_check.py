from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import bilevel
from tests import problems
from tests.problems import quadratic, randn, sgd, vector

Q = quadratic()


@pytest.mark.parametrize("solver", ["auto", "cg", "unrolled", "penalty"])
def test_a_sound_problem_passes(solver):
    diagnosis = bilevel.check(problems.logistic(), solver)
    assert diagnosis.ok
    assert diagnosis.error < 1e-5
    assert "can be trusted" in str(diagnosis)


def test_a_sound_problem_passes_in_float32():
    problem, _ = problems.ridge()
    assert bilevel.check(
        replace(problem, params=problem.params.float(), hyper=problem.hyper.float())
    ).ok


def test_the_eigenvalues_are_estimated():
    assert bilevel.check(quadratic(params=vector(1, 0.1), inner_steps=0)).eigenvalues == (
        pytest.approx(1),
        pytest.approx(10),
    )


@pytest.mark.parametrize(
    ("problem", "solver", "cause", "words"),
    [
        (quadratic(**sgd(0.05, 2)), "cg", "inner_not_converged", "Raise inner_steps"),
        (quadratic((1, -1), params=vector(1, -1), inner_steps=0), "cg", "indefinite", "damping"),
        (quadratic((1e-7, 1)), "cg", "ill_conditioned", "1.0e+07"),
        (Q, {"name": "neumann", "max_iter": 3}, "budget", "Raise max_iter"),
        (quadratic(**sgd(0.05, 50)), {"name": "unrolled", "truncate": 2}, "budget", "truncate"),
        (Q, {"name": "neumann", "step": 0.3}, "diverged", "Leave `step` out"),
        (quadratic(inner=lambda w, h: Q.inner(w, Q.hyper)), "cg", "no_effect", "neither loss"),
        (
            quadratic(inner=lambda w, h: Q.inner(w, h["a"]), hyper={"a": Q.hyper, "b": Q.hyper}),
            "cg",
            "no_effect",
            "hyper.b",
        ),
        (
            quadratic(inner=lambda w, h: Q.inner(w, h[:2]), hyper=vector(1, 1, 1)),
            "cg",
            "no_effect",
            "first: [2]",
        ),
        (quadratic(inner=lambda w, h: Q.inner(w, h + h.detach())), "cg", "mismatch", "detach()"),
        (Q, {"name": "cg", "damping": 1.0}, "mismatch", "damping biases"),
        (Q, "identity", "mismatch", "curvature was ignored"),
    ],
)
def test_each_fault_is_caught_and_explained(problem, solver, cause, words):
    diagnosis = bilevel.check(problem, solver)
    assert not diagnosis.ok
    assert words in diagnosis.findings[cause]


def test_random_batches_and_dropout_are_held_fixed_and_the_generator_is_left_alone():
    problem = quadratic(
        inner=lambda w, h, x: (F.dropout(x, 0.3) @ w - x.sin() @ h).square().mean(),
        inner_data=lambda params: torch.randn(8, 2, dtype=torch.float64),
        **sgd(0.1, 6),
    )
    before = torch.get_rng_state()
    assert bilevel.check(problem, "unrolled").error < 1e-7
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("is_generator", [False, True])
def test_draws_of_numpy_and_batches_that_cannot_be_redrawn_are_held_fixed(is_generator):
    def draw(params):
        return torch.from_numpy(np.random.randn(8, 2)) + params

    problem = quadratic(
        inner=lambda w, h, x: np.random.rand() * (x @ w - x.sin() @ h).square().mean(),
        inner_data=(draw(0) for _ in range(100)) if is_generator else draw,
        **sgd(0.1, 4),
    )
    np.random.seed(0)
    assert bilevel.check(problem, "unrolled", directions=1).error < 1e-7
    assert np.random.rand() == np.random.RandomState(0).rand()


def test_the_flat_direction_of_a_softmax_is_no_fault():
    x, y = randn(30, 2), torch.arange(30) % 3

    def error(w, rows):
        return F.cross_entropy(x[rows] @ w[:2] + w[2], y[rows])

    problem = bilevel.Problem(
        inner=lambda w, h: error(w, slice(20)) + (h.exp() * w[:2].square().sum(1)).sum(),
        outer=lambda w, h: error(w, slice(20, None)),
        params=torch.zeros(3, 3).double(),
        hyper=vector(-2, -3),
    )
    assert bilevel.check(problem).ok
