"""Names, settings, a user's own solver, and `auto`."""

import pickle

import pytest
import torch

import bilevel
from solvers import registry
from tests.problems import quadratic, relative_error, sgd, vector


@pytest.mark.parametrize("name", ["cg", "CG", " conjugate-gradient", "Conjugate_Gradient"])
def test_spellings_of_a_name(name):
    assert bilevel.resolve_solver({"name": name, "max_iter": 3}) == bilevel.resolve_solver(
        bilevel.registered_solvers()["cg"](max_iter=3)
    )


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("neuman", "Did you mean 'neumann'"),
        ({"name": "cg", "max_iters": 3}, "max_iters.*Did you mean 'max_iter'"),
        ({"name": "cg", "step": 0.1}, "step.*setting of .*neumann"),
        ({"max_iter": 3}, "needs a 'name'"),
        ({"name": "neumann", "step": -1}, "step.*greater than 0"),
        ({"name": "neumann", "step": float("nan")}, "step.*finite"),
        ({"name": "neumann", "step": "0,1"}, "step.*comma"),
        ({"name": "cg", "max_iter": True}, "max_iter.*truth value"),
        (3, "a name, a mapping"),
    ],
)
def test_wrong_settings_name_the_cause(spec, message):
    with pytest.raises(bilevel.ConfigError, match=message):
        bilevel.hypergradient(quadratic(), spec)


@pytest.mark.parametrize("solver", bilevel.registered_solvers().values())
def test_every_setting_is_documented_and_settings_can_be_pickled(solver):
    assert all(field.description for key, field in solver.model_fields.items() if key != "name")
    assert pickle.loads(pickle.dumps(solver())) == solver()


@pytest.fixture
def _own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_SOLVERS", bilevel.registered_solvers())


@pytest.mark.usefixtures("_own_registry")
def test_a_users_solver_is_selectable_by_name_and_held_to_its_residual():
    @bilevel.register_solver
    class Richardson(bilevel.LinearSolver):
        name: str = "richardson"
        steps: int = 400

        def solve(self, curvature, rhs, memory):
            x = torch.zeros_like(rhs)
            for _ in range(self.steps):
                x += 0.1 * (rhs - curvature(x))
            return bilevel.LinearSolution(x, iterations=self.steps)

    step = bilevel.hypergradient(quadratic(), "richardson")
    assert relative_error(step.grad, vector(1, 0.01)) < 1e-9
    assert step.report.converged
    short = bilevel.hypergradient(quadratic(), {"name": "richardson", "steps": 2})
    assert short.report.status == "approximate"


@pytest.mark.usefixtures("_own_registry")
def test_a_name_cannot_be_taken_over():
    class Impostor(bilevel.LinearSolver):
        name: str = "cg"

    with pytest.raises(bilevel.ConfigError, match="belongs to ConjugateGradient"):
        bilevel.register_solver(Impostor)


def on_batches(w, hyper, batch):
    return (w - hyper * batch).square().sum()


@pytest.mark.parametrize(
    ("changes", "chosen"),
    [
        ({}, "cg"),
        (sgd(0.05, 100), "cg"),
        (sgd(0.05, 5), "unrolled"),
        ({**sgd(0.05, 150), "inner_start": lambda hyper: hyper}, "unrolled"),
        ({**sgd(0.05, 50), "inner": on_batches, "inner_data": [1.0, 2.0]}, "cg"),
        ({"inner": lambda w, hyper: w / 2 + hyper, "inner_kind": "fixed_point"}, "gmres"),
    ],
)
def test_auto_says_what_it_chose(changes, chosen):
    report = bilevel.hypergradient(quadratic(**changes)).report
    assert report.solver == chosen
    assert report.message.startswith(f"auto chose {chosen}: ")
