import gc
import io
import random
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import bilevel
from tests import problems
from tests.problems import quadratic, randn, relative_error, sgd, vector

Q = quadratic()
PLAIN = {"name": "sgd", "lr": 1.0}


@pytest.mark.parametrize("solver", bilevel.registered_solvers())
def test_the_outer_loss_falls_with_the_defaults(solver):
    result = bilevel.optimize(problems.ridge()[0], solver, steps=8)
    assert [record.step for record in result.history] == list(range(1, 9))
    assert result.history[-1].outer_loss < result.history[0].outer_loss


@pytest.mark.parametrize("name", problems.TORCH_OPTIMIZERS)
def test_outer_iterates_are_those_of_torch_optim(name):
    hyper = vector(1, 1).requires_grad_()
    optimizer = problems.TORCH_OPTIMIZERS[name]([hyper], lr=0.02, weight_decay=0.1)
    for _ in range(5):
        hyper.grad = hyper.detach() * vector(1, 0.01)
        optimizer.step()
    result = bilevel.optimize(Q, "cg", 5, {"name": name, "lr": 0.02, "weight_decay": 0.1})
    assert relative_error(result.hyper, hyper) < 1e-9


@pytest.mark.parametrize(("warm_start", "steps_taken"), [(True, 6), (False, 2)])
def test_warm_and_cold_inner_starts(warm_start, steps_taken):
    still = {"name": "sgd", "lr": 0}
    result = bilevel.optimize(quadratic(**sgd(0.05, 2)), "cg", 3, still, warm_start=warm_start)
    assert result.params[0].item() == pytest.approx(1 - 0.95**steps_taken)


def test_a_learning_rate_for_each_group():
    problem = quadratic(
        outer=lambda w, h: h["net"].weight.sum() + h["net"].bias.sum() + h["other"].sum(),
        inner=lambda w, h: w @ w,
        hyper={"net": nn.Linear(1, 1), "other": torch.zeros(1)},
    )
    hyper = bilevel.optimize(problem, "cg", 1, PLAIN, group_lr={"net": 0.5, "net.bias": 0}).hyper
    assert (problem.hyper["net"].weight - hyper["net"].weight).item() == pytest.approx(0.5)
    assert hyper["net"].bias == problem.hyper["net"].bias
    assert hyper["other"] == -1
    with pytest.raises(bilevel.ConfigError, match="Did you mean 'other'"):
        bilevel.Trainer(problem, group_lr={"othr": 0.1})


def test_clipping():
    result = bilevel.optimize(Q, "cg", 1, PLAIN, clip_grad_norm=0.1)
    assert (result.hyper - Q.hyper).norm().item() == pytest.approx(0.1)
    assert result.history[0].grad_norm == pytest.approx(vector(1, 0.01).norm().item())


@pytest.mark.parametrize(
    "project", [lambda h: h.clamp(min=0.5), lambda h: (h.clamp_(0.5), None)[1]]
)
def test_projection(project):
    result = bilevel.optimize(Q, "cg", 1, PLAIN, project=project)
    assert result.hyper.tolist() == pytest.approx([0.5, 0.99])


def test_transform_grad():
    result = bilevel.optimize(Q, "cg", 1, PLAIN, transform_grad=lambda step: -step.grad)
    assert result.hyper.tolist() == pytest.approx([2, 1.01])


def test_callbacks_see_each_step_and_only_true_stops_the_loop():
    seen = []
    callbacks = [
        lambda trainer, record: seen.append(trainer.hyper),
        lambda trainer, record: 42,
        lambda trainer, record: record.step == 3,
    ]
    result = bilevel.optimize(Q, "cg", 10, callbacks=callbacks)
    assert len(result.history) == len(seen) == 3
    assert torch.equal(seen[-1], result.hyper)
    assert not torch.equal(seen[0], result.hyper)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar_can_be_turned_off(progress, capsys):
    bilevel.optimize(Q, "cg", 2, progress=progress)
    printed = capsys.readouterr()
    assert ("2/2" in printed.err, printed.out) == (progress, "")


@pytest.mark.parametrize(
    "options",
    [
        {"steps": -1},
        {"seed": "1"},
        {"callbacks": print},
        {"clip_grad_norm": 0},
        {"optimizer": "lbfgs"},
    ],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(bilevel.ConfigError, match=next(iter(options))):
        bilevel.optimize(Q, **options)


def test_fit_inner_moves_params_alone():
    trainer = bilevel.Trainer(quadratic(**sgd(0.05, 2)))
    trainer.fit_inner(5)
    assert trainer.params[0].item() == pytest.approx(1 - 0.95**5)
    assert (trainer.hyper.tolist(), trainer.history) == ([1, 1], [])


def test_a_trainer_warns_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        bilevel.optimize(Q, {"name": "neumann", "step": 0.3}, 4)
    assert len(caught) == 1


def noisy(own_generator=False):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout(0.2), nn.Linear(3, 1))
    generator = torch.Generator().manual_seed(0) if own_generator else None

    def inner(model, hyper, x):
        decay = hyper.exp() * sum(parameter.square().sum() for parameter in model.parameters())
        return (model(x) - x[:, :1]).square().mean() + decay

    return bilevel.Problem(
        inner=inner,
        outer=lambda model, hyper, shift: (model(randn(6, 2)) - shift).square().mean(),
        params=model.double(),
        hyper=vector(1)[0],
        inner_data=DataLoader(randn(20, 2), batch_size=4, shuffle=True, generator=generator),
        outer_data=lambda params: np.random.rand() + random.random(),
        inner_optimizer={"name": "adam", "lr": 0.01},
        inner_steps=12,
    )


@pytest.mark.parametrize("own_generator", [False, True])
@pytest.mark.parametrize(
    "solver",
    ["unrolled", {"name": "cg", "max_iter": 2, "warm_start": True, "preconditioner_rank": 3}],
)
def test_a_saved_trainer_continues_exactly(solver, own_generator):
    def make(seed):
        torch.manual_seed(0)
        return bilevel.Trainer(noisy(own_generator), solver, seed=seed)

    first, second, file = make(seed=1), make(seed=2), io.BytesIO()
    first.step(), first.step()
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    for _ in range(2):
        first.step(), second.step()
    assert second.history == first.history
    torch.testing.assert_close(
        second.params.state_dict(), first.params.state_dict(), rtol=0, atol=0
    )


def test_a_state_of_version_1_still_loads(fixtures):
    """It is two steps of this trainer, and so must lead on to the same third."""
    resumed, whole = (
        bilevel.Trainer(quadratic(**sgd(0.05, 3, momentum=0.5)), {"name": "cg", "warm_start": True})
        for _ in range(2)
    )
    resumed.load_state_dict(torch.load(fixtures / "trainer-state-v1.pt"))
    resumed.step(), whole.step(), whole.step(), whole.step()
    assert len(resumed.history) == 3
    assert relative_error(resumed.hyper, whole.hyper) < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"params": vector(1, 2, 3)}, "another problem"),
        ({"hyper": {"other": vector(1, 2)}}, "another problem"),
        ({"history": [{}]}, "incomplete"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(change, message):
    trainer = bilevel.Trainer(Q)
    with pytest.raises(bilevel.ConfigError, match=message):
        trainer.load_state_dict(trainer.state_dict() | change)


@pytest.mark.parametrize("where", ["outer", "project"])
def test_a_failed_step_leaves_no_trace(where):
    problem, poison = noisy(), {"outer": 0.0, "project": 0.0}
    problem = replace(problem, outer=lambda *a, loss=problem.outer: loss(*a) + poison["outer"])
    failing, sound = (
        bilevel.Trainer(problem, "unrolled", project=lambda h: h + poison["project"], seed=0)
        for _ in range(2)
    )
    failing.step(), sound.step()
    poison[where] = float("nan")
    with pytest.raises(bilevel.NonFiniteError):
        failing.step()
    poison[where] = 0.0
    assert failing.step() == sound.step()
    assert failing.hyper == sound.hyper


def test_an_error_in_optimize_carries_the_steps_before_it():
    problem = quadratic(outer=lambda w, h, x: x * w @ w, outer_data=[1.0, 1.0, float("nan")])
    with pytest.raises(bilevel.NonFiniteError, match="outer loss") as caught:
        bilevel.optimize(problem, "cg", 5)
    assert len(caught.value.result.history) == 2


@pytest.mark.parametrize("solver", ["cg", "unrolled"])
def test_200_warm_started_steps_with_inner_adam_hold_no_more_tensors(solver):
    def live_tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    problem = quadratic(inner_optimizer={"name": "adam", "lr": 0.05}, inner_steps=2)
    trainer, counts = bilevel.Trainer(problem, solver), []
    for steps in (10, 190):
        for _ in range(steps):
            trainer.step()
        counts.append(live_tensors())
    assert counts[1] <= counts[0]
    assert not trainer.state_dict()["inner_moments"]["mean"].requires_grad
