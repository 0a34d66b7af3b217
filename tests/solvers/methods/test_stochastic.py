"""`amigo`, `soba` and `saba`, and `auto` in a trainer on batches."""

import io
import itertools
from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import bilevel
from tests import networks
from tests.networks import batches, classifier
from tests.problems import differences, randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

STOCHASTIC = ["amigo", "soba", "saba"]
FROZEN = {"name": "sgd", "lr": 0}
X = randn(64, 4)
Y = X @ vector(1, -1, 0.5, 0) + randn(64, seed=1) / 2
TRAIN, VALIDATION = (X[:44], Y[:44]), (X[44:], Y[44:])


def error(w, batch):
    return (batch[0] @ w - batch[1]).square().mean() / 2


def regression(**changes):
    """Batches of 4 rows, whose own Hessians are all but singular."""
    problem = bilevel.Problem(
        lambda w, h, batch: error(w, batch) + 0.1 * (w - h).square().sum(),
        lambda w, h, batch: error(w, batch) + 0.05 * (h - 1).square().sum(),
        torch.zeros(4).double(),
        torch.zeros(4).double(),
        batches(TRAIN, 4),
        batches(VALIDATION, 4),
    )
    return replace(problem, **changes)


def solution(hyper):
    x, y = TRAIN
    return torch.linalg.solve(
        x.T @ x / 44 + 0.2 * torch.eye(4).double(), x.T @ y / 44 + 0.2 * hyper
    )


def exact(hyper):
    return differences(lambda h: regression().outer(solution(h), h, VALIDATION), hyper, 1e-3)


def implicit_error(through_params):
    start = regression().hyper
    return relative_error(through_params, exact(start) - 0.1 * (start - 1))


def mean_through_params(problem, solver, steps, skipped):
    """Over the steps of a trainer that leaves hyper where it is."""
    grads = []
    keep = {"transform_grad": lambda step: grads.append(step.grad - step.direct_grad) or step.grad}
    bilevel.optimize(problem, solver, steps, FROZEN, progress=False, **keep)
    return torch.stack(grads[skipped:]).mean(0)


@pytest.mark.parametrize("solver", ["amigo", "soba", "cg"])
def test_the_mean_gradient_of_a_trainer_is_unbiased_where_one_batchs_is_not(solver):
    problem = regression(params=solution(torch.zeros(4).double()), **sgd(0.005, 4))
    steps = 44 if solver == "cg" else 110  # cg keeps no state, and sees every batch in 11 steps
    mean = mean_through_params(replace(problem, outer_data=[VALIDATION]), solver, steps, 22)
    assert (implicit_error(mean) < 0.12) == (solver != "cg")


@pytest.mark.parametrize(("solver", "allowed"), [("amigo", 0.1), ("soba", 0.1), ("saba", 1e-3)])
def test_one_hypergradient(solver, allowed):
    step = bilevel.hypergradient(regression(), {"name": solver, "max_iter": 800})
    assert implicit_error(step.grad - step.direct_grad) < allowed


def test_saba_converges_to_the_true_optimum_on_uneven_batches():
    problem = regression(inner_data=batches(TRAIN, 16), outer_data=batches(VALIDATION, 12))
    result = bilevel.optimize(problem, "saba", 600, {"name": "sgd", "lr": 0.5}, progress=False)
    assert exact(result.hyper).norm() < 1e-8
    assert relative_error(result.params, solution(result.hyper)) < 1e-7
    assert result.history[-1].report.converged


@pytest.mark.parametrize("solver", STOCHASTIC)
def test_a_trainer_settles_on_the_dense_gauss_newton_solve(solver):
    settings = {"name": solver, "curvature": "gauss_newton", "damping": 0.5, "max_iter": 60}
    problem, grads = classifier(), []
    keep = {"transform_grad": lambda step: grads.append(step.grad) or step.grad}
    bilevel.optimize(problem, settings, 5, FROZEN, progress=False, **keep)
    assert relative_error(grads[-1], networks.dense(problem, 0.5, "gauss_newton")) < 1e-6


@pytest.mark.parametrize("data", [DataLoader(TensorDataset(*TRAIN), 4), lambda params: TRAIN])
def test_saba_asks_for_a_list(data):
    with pytest.raises(bilevel.ProblemError, match=r"finite list.*list\(loader\)"):
        bilevel.optimize(regression(inner_data=data), "saba", 1)


@pytest.mark.parametrize("solver", ["amigo", "soba", "auto"])
def test_params_take_the_steps_that_they_would_without_the_solver(solver):
    problem = classifier(inner_data=batches(networks.TRAIN, 4), **sgd(0.1, 2, momentum=0.5))
    solver = solver if solver == "auto" else {"name": solver, "curvature": "gauss_newton"}
    found, plain = (bilevel.optimize(problem, s, 5, FROZEN).params for s in (solver, "unrolled"))
    assert relative_error(networks.flat(found), networks.flat(plain)) < 1e-12


def test_auto_takes_no_more_from_a_generator_than_the_inner_steps_do():
    data = itertools.islice(itertools.cycle(batches(TRAIN, 4)), 12)
    result = bilevel.optimize(regression(inner_data=data, **sgd(0.1, 3)), steps=4)
    assert [record.report.solver for record in result.history] == ["soba"] * 4


@pytest.mark.parametrize(
    ("changes", "options", "chosen"),
    [
        (sgd(0.1, 1), {}, "soba"),
        (sgd(0.1, 30), {}, "soba"),
        (sgd(0.1, 30), {"warm_start": False}, "unrolled"),
        ({**sgd(0.1, 3), "inner_start": lambda hyper: hyper}, {}, "unrolled"),
        ({**sgd(0.1, 3), "inner_data": [TRAIN]}, {}, "unrolled"),
        ({**sgd(0.1, 3), "curvature_data": [TRAIN]}, {}, "amigo"),
        ({"inner_optimizer": lambda params, hyper: solution(hyper)}, {}, "amigo"),
        ({}, {}, "cg"),
    ],
)
def test_what_auto_chooses_in_a_trainer(changes, options, chosen):
    assert bilevel.Trainer(regression(**changes), **options).step().report.solver == chosen


def test_auto_keeps_to_gauss_newton_once_it_has_met_negative_curvature():
    problem = classifier(inner_data=batches(networks.TRAIN, 4), **sgd(0.1, 2))
    reports = [record.report for record in bilevel.optimize(problem, steps=3).history]
    assert {(report.solver, report.curvature) for report in reports} == {("soba", "gauss_newton")}
    with pytest.warns(bilevel.BilevelWarning, match="gauss_newton"):
        bilevel.optimize(problem, "soba", 1)


def test_auto_damps_an_indefinite_hessian_that_has_no_outputs():
    problem = regression(
        inner=lambda w, h, batch: error(w, batch) + (w - h).cos().sum() * 3, **sgd(0.01, 2)
    )
    report = bilevel.optimize(problem, steps=2).history[-1].report
    assert (report.curvature, report.status) == ("hessian", "approximate")
    assert report.damping > 2


def test_too_long_a_step_is_reported():
    with pytest.warns(bilevel.BilevelWarning, match="Leave `step` out"):
        step = bilevel.hypergradient(regression(), {"name": "amigo", "step": 30})
    assert step.report.status == "diverged"


@pytest.mark.parametrize("solver", [*STOCHASTIC, "auto", {"name": "cg", "whole_data": True}])
def test_a_saved_trainer_continues_exactly(solver):
    def make(seed):
        generator = torch.Generator().manual_seed(0)
        loader = DataLoader(TensorDataset(*TRAIN), 16, shuffle=True, generator=generator)
        data = batches(TRAIN, 16) if solver == "saba" else loader
        return bilevel.Trainer(regression(inner_data=data, **sgd(0.1, 2)), solver, seed=seed)

    first, second, file = make(seed=1), make(seed=2), io.BytesIO()
    first.step(), first.step()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(4):
        first.step(), second.step()
    assert second.history == first.history


def test_a_state_of_version_2_loads(fixtures):
    """It is three steps of this trainer."""
    resumed, whole = (bilevel.Trainer(regression(**sgd(0.1, 2))) for _ in range(2))
    resumed.load_state_dict(torch.load(fixtures / "trainer-state-v2.pt", weights_only=True))
    for trainer in (resumed, *[whole] * 4):
        trainer.step()
    assert relative_error(resumed.hyper, whole.hyper) < 1e-12


@pytest.mark.parametrize("solver", ["amigo", "soba"])
def test_a_short_last_batch_counts_for_its_examples(solver):
    uneven = {"inner_data": batches(TRAIN, 21), "outer_data": batches(VALIDATION, 19)}
    problem = regression(params=solution(torch.zeros(4).double()), **uneven, **sgd(0.0, 3))
    mean = mean_through_params(problem, {"name": solver, "step": 0.05}, 100, 40)
    assert implicit_error(mean) < 0.05
