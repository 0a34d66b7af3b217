"""Faulty losses, each of which gets one warning or error that names its cause."""

import types
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import bilevel
from bilevel.guards import loss_checks
from tests.bilevel.guards.cases import (
    HELD_OUT,
    SOLVERS,
    TRAIN,
    UNROLLING,
    Case,
    Layer,
    around,
    assert_says,
    averaging,
    budgeted,
    error,
    hooked,
    looked_up,
    own_sine,
    reversal,
    said,
    spectral,
    with_module_hook,
)

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def in_eval_mode(model, x):
    return error(model.eval(), x)


def on_activations(self, x):
    x = x.clone()
    x.register_hook(lambda grad: grad / 2)
    return x


def counting(self, x):
    self.calls += 1
    return x / self.calls


def writing(write):
    def forward(self, x):
        write(self.gain)
        return x * self.gain

    return around(Layer(forward, gain=nn.Parameter(torch.full((4,), 2.0))))


def averaging_outside_buffers():
    state = types.SimpleNamespace(mean=0.0)

    def forward(self, x):
        state.mean = (state.mean + x.detach().mean()) / 2
        return x - state.mean

    return around(Layer(forward))


LOUD = {
    "the backward of Custom": Case(reversal),
    "outer loss differs.*the backward of Custom": Case(
        around, outer=lambda model, x: error(nn.Sequential(model, reversal()[2]), x)
    ),
    r"the hook at test_faults\.py": Case(lambda: around(Layer(on_activations))),
    r"the backward hook of params\.2": Case(lambda: with_module_hook(lambda _, g, __: (g[0] / 2,))),
    r"the detached value at test_faults\.py": Case(
        lambda: around(Layer(lambda _, x: x + ((4 * x).round() / 4 - x).detach()))
    ),
    r"the item\(\) at": Case(lambda: around(Layer(lambda _, x: x / x.norm().item()))),
    "scale_grad_by_freq": Case(lambda: looked_up(scale_grad_by_freq=True)),
    "a hook on params": Case(hooked(lambda grad: grad / grad.norm().item())),
    "post-accumulate": Case(hooked(lambda p: None, "register_post_accumulate_grad_hook")),
    r"buffer.*weight\.0\._u": Case(spectral),
    r"buffer.*params\.2\.weight_u": Case(lambda: around(nn.utils.spectral_norm(nn.Linear(4, 4)))),
    r"inner loss depends on a buffer.*2\.mean": Case(
        lambda: around(Layer(averaging, mean=torch.zeros(4)))
    ),
    "outer loss depends on a buffer.*running_mean": Case(
        lambda: around(nn.BatchNorm1d(4)), outer=in_eval_mode
    ),
    r"sets params\.2\.calls": Case(lambda: around(Layer(counting, calls=0))),
    "another value each time": Case(averaging_outside_buffers),
    r"writes to params\.2\.table\.weight in Embedding": Case(lambda: looked_up(max_norm=0.5)),
    r"writes to params\.2\.gain at": Case(lambda: writing(lambda p: p.data.clamp_(max=1))),
    r"writes to params\.2\.gain": Case(lambda: writing(lambda p: setattr(p, "data", p.data / 2))),
    "writes to.*parametrize": Case(lambda: writing(torch.no_grad()(lambda p: p.mul_(0.9)))),
}


@pytest.mark.parametrize(("tasks", "dtype"), [(None, torch.float32), (2, torch.float64)])
@pytest.mark.parametrize("pattern", LOUD)
def test_one_message_names_the_cause(pattern, tasks, dtype):
    assert_says(pattern, said(LOUD[pattern].problem(tasks, dtype)))


@pytest.mark.parametrize("solver", ["unrolled", "cg"])
@pytest.mark.parametrize(
    "outer",
    [
        torch.no_grad()(error),
        lambda model, x: x.new_tensor(error(model, x).item()),
        lambda model, x: (model(x) > 0).double().mean(),
    ],
)
def test_an_outer_loss_without_a_graph_is_loud(outer, solver):
    messages = said(Case(around, outer=outer).problem(), budgeted(solver))
    assert any("outer loss has no gradient by params" in message for message in messages)


def test_an_outer_loss_that_leaves_params_alone_is_silent():
    assert said(Case(around, outer=lambda model, x: x.sum().to(model[0].weight)).problem()) == []


def test_a_newcomers_mistakes_are_named():
    def calls_backward(model, x):
        (loss := error(model, x)).backward()
        return loss

    assert_says("without calling backward", said(Case(around, inner=calls_backward).problem()))
    assert_says("without calling backward", said(Case(around, outer=calls_backward).problem()))
    assert_says("one argument", said(replace(Case(around).problem(), inner_data=lambda: TRAIN)))


def with_original(case, use, tasks=None):
    problem = case.problem(tasks)
    return replace(
        problem, inner=lambda model, h, x: problem.inner(model, h, x) + use(problem.params, x)
    )


@pytest.mark.parametrize(
    ("solver", "tasks"),
    [*((solver, None) for solver in SOLVERS), ("unrolled", 2), ("cg", 2), ("penalty", 2)],
)
def test_the_guards_hold_under_every_solver(solver, tasks):
    decayed = with_original(Case(around), lambda model, x: model[0].weight.square().sum(), tasks)
    for word, problem in {
        "original params.0.weight": decayed,
        "the backward of Custom": Case(reversal).problem(tasks),
        "depends on a buffer": Case(spectral).problem(tasks),
    }.items():
        assert any(word in message for message in said(problem, budgeted(solver))), word


@pytest.mark.parametrize("steps", [0, 1, 12])
def test_a_captured_method_is_loud_at_any_number_of_steps(steps):
    problem = Case(around).problem()
    forward = problem.params.forward
    problem = replace(problem, outer=lambda m, h, x: error(m, x) + h + forward(x).mean())
    assert any(
        "outer loss uses the original" in m for m in said(replace(problem, inner_steps=steps))
    )


def test_the_original_hyper_in_a_rate_is_loud():
    problem = Case(around).problem()
    hyper = problem.hyper.requires_grad_()
    assert_says(
        "inner_lr uses the original hyper",
        said(replace(problem, inner_lr=lambda h, _: 0.1 + hyper)),
    )


@pytest.mark.parametrize("solver", [*UNROLLING, "cg"])
def test_a_loss_that_freezes_a_layer_is_refused(solver):
    def freezing(model, x):
        model[0].requires_grad_(False)
        return error(model, x)

    assert_says("sets requires_grad", said(Case(around, freezing).problem(), solver))


def test_one_step_does_not_need_the_derivative_that_a_detach_spoils():
    case = Case(around, lambda model, x: error(model, x) * error(model, x).detach())
    assert said(replace(case.problem(), inner_steps=1)) == []
    assert_says("the detached value", said(case.problem()))


def test_a_loss_too_large_to_test_is_loud_only_if_it_is_suspect(monkeypatch):
    monkeypatch.setattr(loss_checks, "ALWAYS_COMPARED", 10)
    assert_says("differs from finite differences", said(Case(reversal).problem()))
    hard = Case(lambda: around(Layer(lambda _, x: F.gumbel_softmax(x, hard=True))))
    assert_says("differs from finite differences", said(hard.problem()))
    monkeypatch.setattr(loss_checks, "MOST_COMPARED", 10)
    logging = Layer(lambda _, x: [x.detach().sum().item(), x.sum().item(), x][-1])
    assert said(Case(lambda: around(logging)).problem()) == []
    assert_says("could not be tested.*item", said(LOUD[r"the item\(\) at"].problem()))
    assert_says("could not be tested.*Custom", said(Case(lambda: around(own_sine())).problem()))


def test_a_warning_made_an_error_leaves_the_trainer_and_the_model_as_they_were():
    problem = LOUD[r"writes to params\.2\.gain at"].problem()
    trainer = bilevel.Trainer(problem, "identity")
    for _ in range(2):
        with pytest.raises(bilevel.BilevelWarning, match="writes to"):
            trainer.step()
    assert trainer.history == []
    assert trainer.params[2].gain.tolist() == problem.params[2].gain.tolist() == [2.0] * 4


def test_check_and_solve_pass_the_finding_on():
    problem = Case(spectral).problem()
    assert "buffer" in bilevel.check(problem, "unrolled", directions=1).findings["model"]
    problem.hyper.requires_grad_()
    with pytest.warns(bilevel.BilevelWarning, match="buffer"):
        error(bilevel.solve(problem, "unrolled"), HELD_OUT[0]).backward()
