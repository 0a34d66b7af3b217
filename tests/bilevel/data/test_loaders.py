"""Passes end when their iterator does, are shuffled anew, and resume exactly."""

import gc
import io
import itertools
import multiprocessing
import os
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, RandomSampler

import bilevel
from bilevel.data import cursor, sources
from tests.problems import randn, relative_error, sgd, vector

pytestmark = [
    pytest.mark.filterwarnings("error::bilevel.BilevelWarning"),
    pytest.mark.filterwarnings("ignore:.*(Length of IterableDataset|worker processes|fork)"),
]

VALUES = randn(10) + torch.arange(10)


def mean_problem(data, **options):
    """The solution is hyper times the mean of the values, and so the gradient is that mean."""
    return bilevel.Problem(
        lambda w, hyper, x: (w - hyper * x).square().mean() / 2,
        lambda w, hyper: w.sum(),
        vector(0),
        vector(1),
        data,
        **options,
    )


class Stream(IterableDataset):
    def __init__(self, make=lambda: iter(VALUES)):
        self.make = make

    def __iter__(self):
        return self.make()


class Estimated(Stream):
    def __init__(self, length):
        super().__init__()
        self.length = length

    def __len__(self):
        return self.length


@pytest.mark.parametrize(
    ("length", "optimizer"),
    [(None, "lbfgs"), (None, None), (0, "lbfgs"), (0, None), (3, None), (7, "lbfgs"), (50, None)],
)
def test_a_pass_ends_when_its_iterator_does(length, optimizer):
    loader = DataLoader(Stream() if length is None else Estimated(length), 4)
    problem = mean_problem(loader, inner_optimizer=optimizer)
    step = bilevel.hypergradient(problem)
    assert relative_error(step.grad, VALUES.mean()) < 1e-9
    assert relative_error(step.params, VALUES.mean()) < 1e-9
    assert bilevel.check(problem, directions=1).ok


def test_an_endless_loader_is_refused_only_where_its_whole_is_asked_for(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BATCHES", 30)
    monkeypatch.setattr(sources, "LOOK_AHEAD", 20)
    endless = DataLoader(Stream(lambda: itertools.cycle(VALUES)), 10)
    with pytest.raises(bilevel.ProblemError, match="inner_data has not ended after 30 batches"):
        bilevel.hypergradient(mean_problem(endless, inner_optimizer="lbfgs"))
    problem = mean_problem(endless, inner_steps=3, outer_data=endless)
    problem = replace(problem, outer=lambda w, hyper, x: w.sum())
    assert bilevel.hypergradient(problem).report.solver == "neumann"
    with pytest.raises(bilevel.ProblemError, match="outer_data has not ended after 30 batches"):
        bilevel.hypergradient(
            replace(problem, inner_data=[VALUES]), {"name": "cg", "whole_data": True}
        )


def test_looking_for_the_end_loses_nothing_of_a_stream_that_cannot_start_again():
    once = iter(VALUES)
    found = bilevel.hypergradient(mean_problem(DataLoader(Stream(lambda: once), 2), inner_steps=5))
    expected = bilevel.hypergradient(mean_problem(iter(VALUES.split(2)), inner_steps=5))
    assert torch.equal(found.params, expected.params)


def orders_seen(loader, passes, between=lambda done: None):
    seen = []
    loader.collate_fn = lambda rows: seen.append(rows) or VALUES[rows]
    trainer = bilevel.Trainer(mean_problem(loader, **sgd(0.1, 2)), "unrolled")
    for done in range(passes):
        between(done)
        trainer.step()
    return [first + second for first, second in zip(seen[::2], seen[1::2], strict=True)]


@pytest.mark.parametrize("own_epochs", [None, [5, 5, 5], [7, 3, 9]])
def test_a_distributed_sampler_gets_a_new_epoch_for_each_pass(own_epochs):
    sampler = DistributedSampler(range(10), num_replicas=1, rank=0)
    between = (
        (lambda done: sampler.set_epoch(own_epochs[done])) if own_epochs else lambda done: None
    )
    seen = orders_seen(DataLoader(range(10), 5, sampler=sampler), 3, between)
    assert sampler.epoch == (own_epochs[-1] if own_epochs else 0)
    expected = [5, 6, 7] if own_epochs == [5, 5, 5] else own_epochs or [0, 1, 2]
    assert seen == [sampler.set_epoch(epoch) or list(sampler) for epoch in expected]


class Jittered(Dataset):
    def __init__(self, draw, generator=None):
        self.draw, self.generator = draw, generator

    def __len__(self):
        return 10

    def __getitem__(self, row):
        return VALUES[row] + self.draw(self.generator)


def anywhere(_=None):
    return torch.rand(()).item() + np.random.rand() + random.random()


class Shuffling:
    def __len__(self):
        return 10

    def __iter__(self):
        rows = np.random.permutation(10).tolist()
        random.shuffle(rows)
        return iter(rows)


def through_a_buffer():
    pending = list(VALUES)
    while pending:
        yield pending.pop(int(torch.randint(len(pending), ())))


def seeded():
    return torch.Generator().manual_seed(0)


def own(generator):
    return Jittered(lambda generator: generator.random(), generator)


NOISE = np.random.default_rng(0)


class FromTheModule(Jittered):
    def __getitem__(self, row):
        return VALUES[row] + sum(NOISE.random() for _ in range(2))


def function_of_its_own():
    generator = np.random.default_rng(0)
    return lambda params: VALUES + generator.random()


WORKERS = {"num_workers": 2, "persistent_workers": True}
LOADERS = {
    "global generators": lambda: DataLoader(Jittered(anywhere), 3, True),
    "many batches": lambda: DataLoader(Jittered(anywhere), 1, True, generator=seeded()),
    "numpy's own": lambda: DataLoader(own(np.random.default_rng(0)), 3, True),
    "numpy's older own": lambda: DataLoader(own(np.random.RandomState(0)), 3, True),
    "python's own": lambda: DataLoader(own(random.Random(0)), 3, True, generator=seeded()),
    "a sampler of one's own": lambda: DataLoader(VALUES, 3, sampler=Shuffling()),
    "with replacement": lambda: DataLoader(
        VALUES, 15, sampler=RandomSampler(VALUES, True, 70, seeded())
    ),
    "distributed": lambda: DataLoader(VALUES, 3, sampler=DistributedSampler(VALUES, 1, 0)),
    "a shuffle buffer": lambda: DataLoader(Stream(through_a_buffer), 3),
    "a function": function_of_its_own,
    "a generator with no memory": lambda: (VALUES + anywhere() for _ in itertools.count()),
    "workers": lambda: DataLoader(Jittered(anywhere), 3, True, num_workers=1),
    "persistent workers": lambda: DataLoader(Jittered(anywhere), 3, True, **WORKERS),
    "persistent workers' own": lambda: DataLoader(
        own(np.random.default_rng(0)), 3, True, generator=seeded(), **WORKERS
    ),
}


def noisy_trainer(loader, solver="unrolled", seed=0):
    def inner(w, hyper, x):
        return (w - hyper * F.dropout(x, 0.2)).square().mean()

    return bilevel.Trainer(
        replace(mean_problem(loader, **sgd(0.1, 3)), inner=inner), solver, seed=seed
    )


def resumed(first, second):
    torch.save(first.state_dict(), file := io.BytesIO())
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    return second


@pytest.mark.parametrize("name", LOADERS)
def test_a_resumed_run_is_the_run_that_never_stopped(name):
    solver = "unrolled" if "workers" in name else {"name": "amigo", "max_iter": 2}
    whole, stopped = (noisy_trainer(LOADERS[name](), solver) for _ in range(2))
    for _ in range(5):  # stops fall inside the first pass, inside later ones and at an end
        whole.step(), stopped.step()
        stopped = resumed(stopped, noisy_trainer(LOADERS[name](), solver, seed=1))
    assert stopped.history == whole.history


def test_persistent_workers_give_the_batches_of_a_plain_loop():
    torch.manual_seed(0)
    loader, w = LOADERS["persistent workers"](), 0.0
    for x in itertools.chain(loader, loader, loader):
        w -= 0.1 * (w - x.mean())
    torch.manual_seed(0)
    problem = mean_problem(LOADERS["persistent workers"](), **sgd(0.1, 12))
    assert relative_error(bilevel.hypergradient(problem, "unrolled").params, w) < 1e-12


def test_persistent_workers_end_with_their_trainer():
    gc.disable()
    try:
        before = set(multiprocessing.active_children())
        noisy_trainer(LOADERS["persistent workers"]()).step()
        assert set(multiprocessing.active_children()) <= before
    finally:
        gc.enable()


def test_randomness_that_cannot_be_saved_warns_on_resuming():
    first, second = (
        noisy_trainer(DataLoader(Jittered(lambda _: int.from_bytes(os.urandom(4)) / 2**32), 3))
        for _ in range(2)
    )
    first.step()
    with pytest.warns(bilevel.BilevelWarning, match="inner_data could not be brought back"):
        resumed(first, second).step()


def test_a_generator_in_the_datasets_module_is_saved():
    first, second = (noisy_trainer(DataLoader(FromTheModule(None), 3)) for _ in range(2))
    first.step()
    saved, expected = first.state_dict(), first.step()
    second.load_state_dict(saved)
    assert second.step() == expected


@pytest.mark.parametrize("part", ["data", "random"])
def test_a_state_that_does_not_fit_leaves_the_trainer_as_it_was(part):
    refusing, untouched, other = (noisy_trainer(LOADERS["numpy's own"]()) for _ in range(3))
    other.step()
    saved = other.state_dict()
    saved[part] = saved[part] | {"outer": {}, "python": (3, (), None)}
    with pytest.raises(bilevel.ConfigError, match="does not fit"):
        refusing.load_state_dict(saved)
    assert refusing.step() == untouched.step()


def test_a_generator_with_a_position_warns_on_resuming():
    first, second = (noisy_trainer(VALUES + step for step in range(9)) for _ in range(2))
    first.step()
    with pytest.warns(bilevel.BilevelWarning, match="is a generator"):
        resumed(first, second).step()


def test_a_stream_with_too_many_draws_to_keep_warns_on_resuming(monkeypatch):
    monkeypatch.setattr(cursor, "MAX_SAVED_STATES", 2)
    first, second = (noisy_trainer(LOADERS["a shuffle buffer"]()) for _ in range(2))
    first.step()
    with pytest.warns(bilevel.BilevelWarning, match="could not be brought back"):
        resumed(first, second).step()


@pytest.mark.parametrize("name", ["numpy's own", "distributed", "persistent workers"])
def test_a_step_that_fails_gives_its_batches_back(name):
    poison = [0.0]
    problem = replace(mean_problem(None, **sgd(0.1, 3)), outer=lambda w, hyper: w.sum() + poison[0])
    failing, sound = (
        bilevel.Trainer(replace(problem, inner_data=LOADERS[name]()), "unrolled", seed=0)
        for _ in range(2)
    )
    for _ in range(3):
        poison[0] = float("nan")
        with pytest.raises(bilevel.NonFiniteError):
            failing.step()
        poison[0] = 0.0
        assert failing.step() == sound.step()
