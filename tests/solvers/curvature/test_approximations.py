"""The Gauss-Newton matrix, `curvature_loss` and chosen damping, against dense matrices."""

import gc
import weakref
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import bilevel
from tests import networks
from tests.networks import TRAIN, VALIDATION, batches, classifier, dense, fit, penalty
from tests.problems import quadratic, relative_error, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

GAUSS_NEWTON = {"name": "cg", "curvature": "gauss_newton", "damping": 0.1}
EXACT = ["cg", "gmres", "neumann", "direct", "nystrom", "amigo", "soba", "saba"]


def assert_gauss_newton(problem, solver=GAUSS_NEWTON, like=None, **how):
    step = bilevel.hypergradient(problem, solver)
    assert relative_error(step.grad, dense(like or problem, 0.1, "gauss_newton", **how)) < 1e-8
    return step.report


@pytest.mark.parametrize("name", EXACT)
def test_every_implicit_solver_inverts_the_gauss_newton_matrix(name):
    report = assert_gauss_newton(classifier(), GAUSS_NEWTON | {"name": name})
    assert (report.curvature, report.status, report.damping) == ("gauss_newton", "approximate", 0.1)
    assert "Gauss-Newton matrix, an approximation" in report.message


def test_the_hessian_of_that_problem_is_indefinite_and_gives_another_gradient():
    with pytest.warns(bilevel.BilevelWarning, match="gauss_newton"):
        assert bilevel.hypergradient(classifier(), "cg").report.curvature == "hessian"
    assert relative_error(dense(classifier(), 0.1), dense(classifier(), 0.1, "gauss_newton")) > 0.01


def test_it_streams():
    problem = classifier(inner_data=batches(TRAIN, 4), outer_data=batches(VALIDATION, 2))
    assert_gauss_newton(problem, GAUSS_NEWTON | {"whole_data": True})


def test_the_split_is_after_a_last_activation():
    assert_gauss_newton(classifier(nn.Tanh()))


def with_forward(forward):
    def inner(model, hyper, batch):
        outputs = forward(model, batch[0] * hyper[1])
        return fit(outputs, batch[1]) + penalty(model.parameters(), hyper)

    return classifier(inner=inner)


@pytest.mark.parametrize(
    "forward",
    [
        lambda model, x: model[2](model[0](x).tanh()),
        lambda model, x: model.forward(x),
        lambda model, x: torch.cat([model(half) for half in x.split(7)]),
        lambda model, x: model(x).mul_(2).div_(2),
        lambda model, x: checkpoint(model, x, use_reentrant=False),
        lambda model, x: bilevel.mark_outputs(F.linear(model[:2](x), *model[2].parameters())),
    ],
    ids=["by parts", "forward", "twice", "in place", "recomputed", "marked"],
)
def test_however_the_model_is_called(forward):
    assert_gauss_newton(with_forward(forward))


def test_a_model_that_ends_in_log_softmax_is_split_at_its_logits():
    def inner(model, hyper, batch):
        return F.nll_loss(model(batch[0] * hyper[1]), batch[1]) + penalty(model.parameters(), hyper)

    assert_gauss_newton(classifier(nn.LogSoftmax(1), inner=inner), like=classifier())


def test_a_model_that_returns_its_own_loss_is_split_at_its_logits():
    class WithLoss(nn.Sequential):
        def forward(self, x, labels=None):
            logits = super().forward(x)
            return logits if labels is None else {"loss": fit(logits, labels), "logits": logits}

    def inner(model, hyper, batch):
        return model(batch[0] * hyper[1], batch[1])["loss"] + penalty(model.parameters(), hyper)

    assert_gauss_newton(classifier(inner=inner, params=WithLoss(*classifier().params)))


def on_tensors(mark):
    model = classifier().params

    def inner(w, hyper, batch):
        outputs = networks.call(model, w, batch[0] * hyper[1])
        return fit(mark(outputs), batch[1]) + penalty([w], hyper)

    def outer(w, hyper, batch):
        return fit(networks.call(model, w, batch[0]), batch[1]) + hyper.sin().sum()

    return classifier(inner=inner, outer=outer, params=networks.flat(model))


def test_plain_tensors_need_a_mark_which_changes_nothing_else():
    assert_gauss_newton(on_tensors(bilevel.mark_outputs), like=classifier())
    marked = bilevel.hypergradient(on_tensors(bilevel.mark_outputs), {"name": "cg", "damping": 2})
    assert relative_error(marked.grad, dense(classifier(), 2)) < 1e-8
    with pytest.raises(bilevel.ProblemError, match="mark_outputs"):
        bilevel.hypergradient(on_tensors(lambda outputs: outputs), GAUSS_NEWTON)


def test_each_task_gets_its_own_gauss_newton_matrix():
    twice = [[tuple(torch.stack([part] * 2) for part in split)] for split in (TRAIN, VALIDATION)]
    assert_gauss_newton(classifier(inner_data=twice[0], outer_data=twice[1], tasks=2))


@pytest.mark.parametrize("whole_data", [False, True])
def test_the_optimizers_weight_decay_counts_as_damping_would(whole_data):
    decayed = {"name": "sgd", "weight_decay": 0.1}
    problem = classifier(
        inner_optimizer=decayed, inner_data=batches(TRAIN, 4 if whole_data else 14)
    )
    assert_gauss_newton(problem, GAUSS_NEWTON | {"damping": 0, "whole_data": whole_data})


def test_no_graph_waits_for_the_garbage_collector():
    alive = weakref.WeakSet()

    def forward(model, x):
        alive.add(hidden := model[:2](x))
        assert len(alive) <= 2
        return model[2](hidden)

    gc.disable()
    try:
        problem = replace(with_forward(forward), inner_data=batches(TRAIN, 2))
        assert_gauss_newton(problem, GAUSS_NEWTON | {"whole_data": True})
    finally:
        gc.enable()


def divergence(model, hyper, batch):
    log_chances = model(batch[0] * hyper[1]).log_softmax(1)
    return F.kl_div(log_chances, log_chances.detach(), reduction="batchmean", log_target=True)


@pytest.mark.parametrize("name", [*EXACT, "penalty"])
def test_a_divergence_gives_the_fisher_matrix(name):
    problem = classifier(curvature_loss=divergence)
    if name == "penalty":  # which moves params, and so needs a reference that stays behind

        def anchored(model, hyper, batch):
            chances = problem.params(batch[0] * hyper[1]).softmax(1).detach()
            return fit(model(batch[0] * hyper[1]), chances)

        problem = replace(problem, curvature_loss=anchored)
    step = bilevel.hypergradient(problem, {"name": name, "damping": 0.1})
    assert relative_error(step.grad, dense(problem, 0.1, "fisher")) < 1e-6
    assert (step.report.curvature, step.report.status) == ("curvature_loss", "approximate")


def test_a_curvature_loss_streams_and_moves_with_the_problem():
    problem = classifier(curvature_loss=divergence, inner_data=batches(TRAIN, 4)).to("cpu")
    step = bilevel.hypergradient(problem, {"name": "cg", "damping": 0.1, "whole_data": True})
    assert relative_error(step.grad, dense(problem, 0.1, "fisher")) < 1e-8


def test_a_curvature_loss_lets_cg_serve_an_update_and_leaves_unrolling_alone():
    problem = quadratic(inner=lambda w, h: vector(1, 10) * w - h, inner_kind="update")
    with pytest.raises(bilevel.ProblemError, match="needs an inner loss"):
        bilevel.hypergradient(problem, GAUSS_NEWTON | {"name": "gmres"})
    problem = replace(problem, curvature_loss=lambda w, h: w @ w)
    assert relative_error(bilevel.hypergradient(problem, "cg").grad, vector(0.5, 0.05)) < 1e-8
    assert relative_error(bilevel.hypergradient(problem, "unrolled").grad, vector(1, 0.01)) < 1e-6


@pytest.mark.parametrize(
    ("diagonal", "damping"), [((1, 10), 0), ((0.01, 100), 1), ((-1, 97), 3)], ids=str
)
def test_the_chosen_damping_is_the_least_that_makes_the_system_well_posed(diagonal, damping):
    problem = quadratic(diagonal, params=1 / vector(*diagonal), inner_steps=0)
    step = bilevel.hypergradient(problem, {"name": "cg", "damping": "auto"})
    assert step.report.damping == pytest.approx(damping)
    assert "chosen from the spectrum" in step.report.message
    assert relative_error(step.grad, problem.params / (vector(*diagonal) + damping)) < 1e-8


@pytest.mark.parametrize("damping", [-1, "automatic", "0,1", float("nan")])
def test_other_dampings_are_refused(damping):
    with pytest.raises(bilevel.ConfigError, match=r'^damping: [^\n]*"auto"[^\n]*$'):
        bilevel.resolve_solver({"name": "cg", "damping": damping})


def test_auto_turns_to_gauss_newton_on_a_module():
    problem = classifier(inner_data=batches(TRAIN, 4), outer_data=batches(VALIDATION, 2))
    step = bilevel.hypergradient(problem)
    assert "indefinite" in step.report.message
    assert relative_error(step.grad, dense(problem, step.report.damping, "gauss_newton")) < 1e-8


def test_a_solution_is_linearised_once_for_many_backward_passes():
    problem, reports = classifier(), []
    problem = replace(problem, hyper=problem.hyper.requires_grad_())
    model = bilevel.solve(problem, GAUSS_NEWTON | {"name": "direct"}, on_report=reports.append)
    for scale in (1, 2):
        loss = networks.outer(model, problem.hyper, VALIDATION)[0]
        (found,) = torch.autograd.grad(scale * loss, problem.hyper, retain_graph=True)
        assert relative_error(found / scale, dense(problem, 0.1, "gauss_newton")) < 1e-8
    assert [report.hvps for report in reports] == [22, 1]


def test_a_head_that_is_no_layer_is_warned_of():
    problem = with_forward(lambda model, x: F.linear(model[0](x).tanh(), *model[2].parameters()))
    with pytest.warns(bilevel.BilevelWarning, match="functional head.*mark_outputs"):
        bilevel.hypergradient(problem, GAUSS_NEWTON | {"damping": 5})


@pytest.mark.parametrize(
    ("loss", "solver", "message"),
    [
        (lambda model, hyper, batch: hyper.sum(), "cg", "curvature loss does not depend"),
        (divergence, "penalty", "own detached outputs"),
    ],
)
def test_a_curvature_loss_that_cannot_serve_is_named(loss, solver, message):
    with pytest.raises(bilevel.ProblemError, match=message):
        bilevel.hypergradient(classifier(curvature_loss=loss), solver)
