"""Which calls the guards check, what a problem remembers, and what happens if a check crashes."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import bilevel
from bilevel.guards import loss_checks
from tests.bilevel.guards.cases import (
    TRAIN,
    UNROLLING,
    Case,
    Layer,
    around,
    assert_says,
    averaging,
    backward_of,
    error,
    reversal,
    said,
)
from tests.problems import quadratic, sgd

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def in_some_steps(loss, other, steps):
    problem = Case(around).problem()
    return replace(
        problem,
        inner=lambda model, hyper, step: (
            hyper.exp() * (other(model, problem.params) if step in steps else loss(model, TRAIN[0]))
        ),
        inner_data=range(70),
    )


LATER = {
    "the backward of Custom": lambda model, _: error(nn.Sequential(model, reversal()[2]), TRAIN[0]),
    "the original params.0.weight": lambda model, original: (
        error(original, TRAIN[0]) * error(model, TRAIN[0])
    ),
}


@pytest.mark.parametrize("pattern", LATER)
def test_a_fault_that_shows_only_in_a_later_step(pattern):
    for solver in UNROLLING:
        assert_says(pattern, said(in_some_steps(error, LATER[pattern], [2]), solver))
    after_warm_up = replace(in_some_steps(error, LATER[pattern], range(40, 70)), inner_steps=33)
    trainer = bilevel.Trainer(after_warm_up, "identity")
    trainer.step()
    with pytest.warns(bilevel.BilevelWarning, match=pattern):
        trainer.step()


def test_a_buffer_that_follows_params_only_now_and_then():
    def sometimes(self, x):
        self.calls += 1
        return averaging(self, x) if self.calls == 3 else x - self.mean

    case = Case(lambda: around(Layer(sometimes, calls=torch.tensor(0), mean=torch.zeros(4))))
    assert_says("buffer.*mean", said(case.problem()))


def test_a_loop_of_like_problems_hides_no_fault():
    def anchored_to(other):
        problem = Case(around).problem()
        anchor = other or problem.params
        return replace(problem, inner=lambda m, h, x: problem.inner(m, h, x) * error(anchor, x))

    faulty = Case(reversal).problem()
    for _ in range(2):
        assert said(anchored_to(Case(around).model())) == []
        said(faulty, "finite_difference")
    assert_says("uses the original", said(anchored_to(None)))
    for _ in range(2):
        assert_says("inner loss differs.*Custom", said(faulty))


def test_a_problem_that_differs_in_one_number_is_checked_again():
    def scaled(by):
        return Case(lambda: around(backward_of(torch.clone, lambda g, x: by * g))).problem()

    assert said(scaled(1.0)) == []
    assert_says("Custom", said(scaled(0.5)))


def test_the_guards_take_no_random_number():
    own = torch.Generator()

    def noisy(model, x):
        return error(model, F.dropout(x, 0.2) + torch.rand(x.shape, generator=own))

    def run(guards):
        problem = replace(Case(around, noisy).problem(), guards=guards)
        own.manual_seed(0)
        return bilevel.optimize(problem, "unrolled", 2, seed=0).history, own.get_state().tolist()

    assert run(guards=True) == run(guards=False)


def test_a_sound_problem_is_checked_once_and_a_new_problem_again(monkeypatch):
    made, replay = [], loss_checks.ReplayedCall
    monkeypatch.setattr(loss_checks, "ReplayedCall", lambda *args: made.append(1) or replay(*args))
    problem = Case(lambda: around(nn.BatchNorm1d(4))).problem()
    bilevel.optimize(problem, "unrolled", 2)
    assert len(made) == 2
    problem.hyper.add_(0.1)
    bilevel.hypergradient(problem, "unrolled")
    assert len(made) == 2
    bilevel.hypergradient(replace(problem), "unrolled")
    assert len(made) == 4


def mixed(w, g):
    return g * w + (1 - g) * w.detach()


def switched(w, g):
    return w if g == 1 else w.detach()


def test_a_long_loop_over_one_problem_checks_ever_less_often_and_keeps_a_fault_in_view():
    g = torch.tensor(1.0)
    problem = with_inner(mixed, g)
    assert not any(said(problem) for _ in range(60))
    g.fill_(0.5)
    assert [bool(said(problem)) for _ in range(61, 67)] == [False] * 3 + [True] * 3


def with_inner(part, g):
    return quadratic(inner=lambda w, h: (w * part(w, g) - h * w).sum(), **sgd(0.1, 3))


def with_rate(part, g):
    return quadratic(inner_lr=lambda h, step: 0.05 * part(h, g).mean(), **sgd(0.1, 3))


def with_statistics(part, g):
    def outer(model, x):
        return g * error(model, x) + (1 - g) * error(model.eval(), x)

    return Case(lambda: around(nn.BatchNorm1d(4)), outer=outer).problem()


@pytest.mark.parametrize(
    ("make", "part", "pattern"),
    [
        (with_inner, mixed, "the detached value"),
        (with_inner, switched, "the detached value"),
        (with_rate, mixed, "inner_lr changes with hyper"),
        (with_statistics, None, "depends on a buffer"),
    ],
)
def test_a_warning_does_not_depend_on_earlier_calls(make, part, pattern):
    problem = make(part, g := torch.tensor(1.0))
    assert said(problem) == []
    g.fill_(0.5)
    assert_says(pattern, said(problem))
    assert_says(pattern, said(make(part, g)))
    g.fill_(1.0)
    assert said(problem) == []


def test_a_loss_that_starts_to_draw_after_many_solves_is_still_repeated():
    noise = []

    def inner(w, hyper):
        return (np.random.rand() if noise else 1.0) * (w - hyper).square().sum()

    def gradient(problem):
        np.random.seed(0)
        return bilevel.hypergradient(problem, {"name": "unrolled", "checkpoint": True}).grad

    problem = quadratic(inner=inner, **sgd(0.1, 18))
    gradient(problem), gradient(problem)
    noise.append(True)
    assert torch.equal(gradient(problem), gradient(replace(problem)))


def note_on(problem):
    return bilevel.hypergradient(problem, "unrolled").report.message


def only_float32(tensor):
    if tensor.dtype != torch.float32:
        raise TypeError("float32 only")
    return tensor


@pytest.mark.parametrize(
    ("changes", "subject"),
    [
        ({"inner": lambda w, h: (only_float32(w) - h).square().sum()}, "the inner loss"),
        ({"outer": lambda w, h: only_float32(w).sum()}, "the outer loss"),
        ({"inner_lr": lambda h, step: 0.1 * only_float32(h).mean()}, "inner_lr"),
    ],
)
def test_a_check_that_crashed_is_reported_each_time(changes, subject):
    losses = {"inner": lambda w, h: (w - h).square().sum(), "outer": lambda w, h: w.sum()}
    problem = bilevel.Problem(
        params=torch.zeros(2), hyper=torch.ones(2), **sgd(0.1, 3), **losses | changes
    )
    for _ in range(2):
        assert re.search(f"could not check {subject}.*TypeError.*float32 only", note_on(problem))


def test_a_crash_hides_no_fault_of_the_other_loss():
    case = Case(
        around,
        lambda model, x: error(model, only_float32(x + 0)),
        lambda model, x: error(nn.Sequential(model, reversal()[2]), x),
    )
    assert "outer loss differs" in said(case.problem(dtype=torch.float32))[0]


def test_float32_and_complex_constants_do_not_stop_a_check():
    mixing, spectrum = torch.eye(2), torch.eye(2, dtype=torch.complex64)
    problem = bilevel.Problem(
        lambda w, h: (torch.fft.fft(w - h) @ spectrum).real.square().sum(),
        lambda w, h: w.sum(),
        torch.zeros(2),
        torch.ones(2),
        inner_lr=lambda h, step: 0.1 * (mixing @ h).mean(),
        **sgd(0.1, 3),
    )
    assert "could not" not in note_on(problem)
