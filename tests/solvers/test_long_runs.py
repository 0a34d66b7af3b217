"""Checkpointing and forward mode give plain unrolling's gradient, and keep less."""

import itertools
import random
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

import bilevel
from bilevel import display
from solvers.inner.recording import BatchRecording
from tests import problems
from tests.problems import quadratic, randn, relative_error, sgd, unrolled_oracle, vector

pytestmark = pytest.mark.filterwarnings(
    "error::bilevel.BilevelWarning", "ignore:The outer loss depends on a buffer"
)

CHECKPOINT = {"name": "unrolled", "checkpoint": True}
TIGHT = {"name": "unrolled", "memory_mb": 0.16}
LONG = [CHECKPOINT, TIGHT, "forward"]


@pytest.fixture(autouse=True)
def keep_no_batch_for_being_small(monkeypatch):
    monkeypatch.setattr(BatchRecording, "allowance", 0)


class Augmented(Dataset):
    def __init__(self, noise=lambda: torch.rand(()).item() + np.random.rand() + random.random()):
        self.x, self.y, self.noise = randn(22, 3), randn(22, 1, seed=1), noise

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index] + self.noise() / 10, self.y[index]


def network(data, steps=23, **changes):
    torch.default_generator.manual_seed(1)
    layers = nn.Linear(3, 6, bias=False), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.3)
    problem = bilevel.Problem(
        inner=lambda model, hyper, batch: (model(batch[0] * hyper) - batch[1]).square().mean(),
        outer=lambda model, hyper: model.eval()(randn(5, 3, seed=2)).square().mean(),
        params=nn.Sequential(*layers, nn.Linear(6, 1)).double(),
        hyper=vector(1, 2, 3),
        inner_data=data,
        inner_optimizer={"name": "adam", "lr": 0.02},
        inner_steps=steps,
    )
    return replace(problem, **changes)


PLAIN_RUNS = {}


def assert_like_plain_unrolling(make, solver, key):
    """Compare two outer steps, so that whatever the first disturbed shows in the second."""

    def run(solver):
        return bilevel.optimize(make(), solver, 2, {"name": "sgd", "lr": 1}, seed=0, progress=False)

    if key not in PLAIN_RUNS:
        PLAIN_RUNS[key] = run("unrolled")
    plain, long = PLAIN_RUNS[key], run(solver)
    assert plain.history[1].grad_norm > 1e-4
    assert relative_error(long.hyper, plain.hyper) < 1e-10
    assert long.history[1].outer_loss == pytest.approx(plain.history[1].outer_loss, rel=1e-10)


def stream():
    return ((torch.randn(4, 3).double(), torch.randn(4, 1).double()) for _ in itertools.count())


DATA = {
    "augmented": lambda: DataLoader(Augmented(), 4, shuffle=True),
    "own generator": lambda: DataLoader(
        Augmented(), 4, shuffle=True, generator=torch.Generator().manual_seed(3)
    ),
    "list": lambda: list(DataLoader(Augmented(lambda: 0), 4)),
    "one batch": lambda: list(DataLoader(Augmented(lambda: 0), 22)),
    "generator": stream,
    "function": lambda: lambda model: next(stream()),
}


@pytest.mark.parametrize(
    ("data", "solver"),
    [
        *itertools.product(DATA, [CHECKPOINT, TIGHT]),
        # Forward mode never rewinds, so the other kinds of data are the same to it.
        *itertools.product(["augmented", "one batch", "function"], ["forward"]),
    ],
    ids=str,
)
def test_any_data_with_dropout_and_running_statistics(data, solver):
    if solver is TIGHT and data in ("generator", "function"):
        with pytest.warns(bilevel.BilevelWarning, match="cannot be drawn again.*memory_mb"):
            assert_like_plain_unrolling(lambda: network(DATA[data]()), solver, (data, 23))
    else:
        assert_like_plain_unrolling(lambda: network(DATA[data](), 14), solver, (data, 14))


@pytest.mark.parametrize("persistent", [False, True])
def test_a_loader_that_augments_in_its_workers(persistent):
    workers = {"num_workers": 1, "persistent_workers": persistent}
    assert_like_plain_unrolling(
        lambda: network(DataLoader(Augmented(), 4, shuffle=True, **workers), 12),
        CHECKPOINT,
        persistent,
    )


@pytest.mark.parametrize("solver", LONG, ids=str)
def test_a_whole_recipe(solver):
    def make():
        problem = network(DATA["augmented"](), 11)
        first, *others = problem.params.parameters()
        optimizer = torch.optim.AdamW([{"params": [first], "lr": 0.05}, {"params": others}], 0.02)
        recipe = bilevel.Recipe(
            optimizer,
            torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 30),
            clip_grad_norm=0.5,
            accumulate=2,
            settings=lambda hyper, step: {"weight_decay": hyper[0] ** 2},
        )
        return replace(problem, inner_optimizer=recipe)

    assert_like_plain_unrolling(make, solver, "recipe")


@pytest.mark.parametrize("solver", LONG, ids=str)
def test_tasks_with_a_learned_start_and_rate(solver):
    def loss(w, hyper, batch):
        return (nn.functional.dropout(batch, 0.2) @ w - 1).tanh().square().mean()

    problem = bilevel.Problem(
        loss,
        loss,
        vector(0, 0),
        vector(0.1, 0.2, 0.3),
        inner_data=[randn(3, 5, 2), randn(3, 5, 2, seed=1)],
        outer_data=[randn(3, 5, 2, seed=2)],
        inner_steps=12,
        inner_start=lambda hyper: hyper[:2],
        inner_lr=lambda hyper, step: hyper[2] / (1 + step),
        tasks=3,
    )
    assert_like_plain_unrolling(lambda: problem, solver, "tasks")


@pytest.mark.parametrize("name", ["sgd", "adamw", "rmsprop"])
def test_agrees_with_differences_of_a_torch_loop(name):
    problem = replace(problems.mlp(), inner_optimizer={"name": name, "lr": 0.02}, inner_steps=9)
    expected = unrolled_oracle(problem)
    for solver in LONG:
        assert relative_error(bilevel.hypergradient(problem, solver).grad, expected) < 1e-6


def most_alive(solver, steps):
    """The most batches and the most steps' graphs that were alive at once."""
    batches, graphs, most = weakref.WeakValueDictionary(), weakref.WeakSet(), [0, 0]

    class Token:
        pass

    def inner(w, hyper, batch):
        loss = (batch[0] @ (w * hyper) - batch[1][:, 0]).square().mean()
        hidden = (w * hyper).tanh()
        hidden.grad_fn.metadata["token"] = token = Token()
        batches[id(batch[0])] = batch[0]
        graphs.add(token)
        most[:] = map(max, most, (len(batches), len(graphs)))
        return loss + hidden.square().sum()

    changes = {"inner": inner, "outer": lambda w, hyper: w.sum(), "params": vector(0, 0, 1)}
    bilevel.hypergradient(network(DATA["augmented"](), steps, **changes), solver)
    return most


@pytest.mark.parametrize(("solver", "batches"), [(CHECKPOINT, 24), (TIGHT, 8), ("forward", 3)])
def test_one_graph_and_few_batches_are_alive(solver, batches):
    alive = most_alive(solver, 60)
    assert alive[0] <= batches
    assert alive[1] == 1


def test_plain_unrolling_keeps_them_all():
    assert min(most_alive("unrolled", 30)) >= 30


def test_more_memory_means_less_replaying():
    def calls(memory_mb):
        counter, problem = itertools.count(), quadratic(**sgd(0.01, 50))
        counted = replace(problem, inner=lambda w, h: problem.inner(w, h) + 0 * next(counter))
        bilevel.hypergradient(counted, {"name": "unrolled", "memory_mb": memory_mb})
        return next(counter)

    assert calls(0.1) > calls(0.4) > 2 * 50 + 10 > calls(10)
    with pytest.raises(bilevel.ConfigError, match=r"memory_mb: 0\.01 MB does not hold two"):
        calls(0.01)


class Tape(IterableDataset):
    """A place in it is found only by reading up to there."""

    reads = 0

    def __len__(self):
        return 100

    def __iter__(self):
        for row in randn(100, 2):
            self.reads += 1
            yield row + random.random()


@pytest.mark.parametrize("solver", [CHECKPOINT, {"name": "unrolled", "memory_mb": 0.4}], ids=str)
def test_data_that_cannot_skip_is_not_read_again_for_each_replay(monkeypatch, solver):
    def run(solver):
        random.seed(0)
        tape = Tape()
        problem = replace(on_a_stream(100, DataLoader(tape, None)), inner_optimizer="sgd")
        return bilevel.hypergradient(problem, solver).grad, tape.reads

    monkeypatch.setattr("solvers.unrolling.default_slots", lambda steps: 4)
    grad, reads = run(solver)
    assert relative_error(grad, run("unrolled")[0]) < 1e-10
    assert 200 < reads < 1500  # without holding a stretch, about 3,000


def test_batches_that_never_come_again_are_kept():
    seen = []

    def inner(model, hyper, batch):
        seen.extend([batch] * all(not batch[0].equal(other[0]) for other in seen))
        return problem.inner(model, hyper, batch)

    problem = network(DataLoader(Augmented(random.SystemRandom().random), 4, shuffle=True))
    problem.params[3].p = 0
    step = bilevel.hypergradient(replace(problem, inner=inner), CHECKPOINT)
    plain = bilevel.hypergradient(replace(problem, inner_data=seen), "unrolled")
    assert len(seen) == 23
    assert relative_error(step.grad, plain.grad) < 1e-10


def test_batches_that_change_after_their_trial_are_refused_and_then_kept():
    def outer(model, hyper):
        data.y += 1
        return model[0].weight.sum()

    data = Augmented()
    trainer = bilevel.Trainer(network(DataLoader(data, 4), outer=outer), CHECKPOINT)
    with pytest.raises(bilevel.ProblemError, match=r"not the same.*memory_mb"):
        trainer.step()
    assert trainer.step().grad_norm > 0


def test_a_loss_that_does_not_repeat_itself_warns():
    calls, problem = itertools.count(), quadratic(**sgd(0.01, 30))
    drifting = replace(problem, inner=lambda w, h: problem.inner(w, h) * (1 + next(calls) / 50))
    with pytest.warns(bilevel.BilevelWarning, match="did not repeat"):
        assert bilevel.hypergradient(drifting, CHECKPOINT).report.status == "approximate"


def test_a_solution_can_be_pulled_back_twice():
    def rows(solver):
        torch.default_generator.manual_seed(0)
        hyper = vector(1, 2, 3).requires_grad_()
        weight = bilevel.solve(network(DATA["list"](), 14, hyper=hyper), solver)[0].weight
        return torch.cat([torch.autograd.grad(w, hyper, retain_graph=True)[0] for w in weight[0]])

    expected = rows("unrolled")
    for solver in LONG:
        assert relative_error(rows(solver), expected) < 1e-10


@pytest.mark.parametrize(
    ("solver", "line"),
    [
        (CHECKPOINT, "backward pass, step 21/30, 55 s"),
        ("forward", "forward mode, step 11/30, 13 s"),
    ],
)
def test_a_long_run_shows_progress_unless_hidden(monkeypatch, capsys, solver, line):
    clock = itertools.count()
    monkeypatch.setattr(display, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    problem = quadratic(**sgd(0.01, 30))
    bilevel.optimize(problem, solver, 1, progress=False)
    assert not capsys.readouterr().err
    bilevel.hypergradient(problem, solver)
    assert line in capsys.readouterr().err


def test_forward_refuses_many_entries_and_warns_of_an_explosion():
    with pytest.raises(bilevel.ProblemError, match=r"max_size=1.*checkpoint"):
        bilevel.hypergradient(quadratic(**sgd(0.05, 3)), {"name": "forward", "max_size": 1})
    with pytest.warns(bilevel.BilevelWarning, match="grew"):
        bilevel.hypergradient(quadratic(params=vector(1, 0.1), **sgd(0.3, 20)), "forward")


def test_forward_names_the_part_of_hyper_that_nothing_reaches():
    problem = quadratic(**sgd(0.05, 3))
    hyper = {"used": problem.hyper, "idle": vector(1)}
    problem = replace(problem, hyper=hyper, inner=lambda w, h, f=problem.inner: f(w, h["used"]))
    message = bilevel.hypergradient(problem, "forward").report.message
    assert "No gradient reaches" in message
    assert "idle" in message


class Square(torch.autograd.Function):
    """It has two derivatives, but the second is computed outside autograd."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, cotangent):
        return Slope.apply(*ctx.saved_tensors, cotangent)


class Slope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, cotangent):
        ctx.save_for_backward(x, cotangent)
        return 2 * x * cotangent

    @staticmethod
    def backward(ctx, seed):
        return tuple((2 * seed * other).detach() for other in reversed(ctx.saved_tensors))


def on_a_stream(steps, data=None, entries=1, square=torch.square):
    return bilevel.Problem(
        lambda w, hyper, batch: square(w - batch).sum(),
        lambda w, hyper: w.sum(),
        vector(0),
        randn(entries) / 100,
        inner_data=data or itertools.repeat(1.0),
        inner_steps=steps,
        inner_lr=lambda hyper, step: hyper.square().sum(),
    )


def test_forward_refuses_a_second_derivative_that_it_cannot_transpose():
    with pytest.raises(bilevel.ProblemError, match=r"Slope.*unrolled"):
        bilevel.hypergradient(on_a_stream(3, square=Square.apply), "forward")


@pytest.mark.parametrize(
    ("problem", "chosen"),
    [
        (lambda: on_a_stream(110), "forward"),
        (lambda: on_a_stream(102), "unrolled"),
        (lambda: on_a_stream(110, data=[1.0, 2.0]), "unrolled"),
        (lambda: on_a_stream(110, entries=5), "unrolled"),
        (lambda: on_a_stream(110, square=Square.apply), "unrolled"),
    ],
)
def test_auto_goes_forward_where_batches_would_pile_up(monkeypatch, problem, chosen):
    monkeypatch.setattr("solvers.methods.auto.LONG_RUN", 105)
    assert bilevel.hypergradient(problem()).report.solver == chosen


def test_auto_goes_forward_for_a_large_model_but_not_in_a_stored_run(monkeypatch):
    monkeypatch.setattr("solvers.methods.auto.LARGE_MODEL", 0)
    trainer = bilevel.Trainer(on_a_stream(101, data=[1.0, 2.0]))
    assert trainer.step().report.solver == "forward"
    state = trainer.state_dict()
    state["solver_memory"]["first_rules"] = torch.tensor(True)  # as version 1 is migrated
    trainer.load_state_dict(state)
    assert trainer.step().report.solver == "unrolled"
