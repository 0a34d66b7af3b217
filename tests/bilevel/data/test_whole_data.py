"""With `whole_data`, derivatives are averaged over a pass, one batch at a time."""

import itertools
import random
import weakref
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import bilevel
from bilevel import display
from bilevel.data import sources
from tests import networks
from tests.networks import TRAIN, VALIDATION, batches, classifier, dense
from tests.problems import quadratic, randn, relative_error, sgd

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

WHOLE = {"name": "cg", "whole_data": True, "damping": 2.0}


class Stream(IterableDataset):
    def __init__(self, split):
        self.split = split

    def __iter__(self):
        return zip(*self.split, strict=True)


CONTAINERS = {
    "list": batches,
    "loader": lambda split, size: DataLoader(TensorDataset(*split), size, shuffle=True),
    "own generator": lambda split, size: DataLoader(
        TensorDataset(*split), size, shuffle=True, generator=torch.Generator().manual_seed(0)
    ),
    "no length": lambda split, size: DataLoader(Stream(split), size),
}


def split_up(container=batches, **changes):
    data = {"inner_data": container(TRAIN, 4), "outer_data": container(VALIDATION, 2)}
    return classifier(**data | changes)


@pytest.mark.parametrize("container", CONTAINERS)
def test_uneven_batches_give_the_dense_solve_on_all_the_data(container):
    step = bilevel.hypergradient(split_up(CONTAINERS[container]), WHOLE)
    whole = bilevel.hypergradient(classifier(), WHOLE)
    assert relative_error(step.grad, dense(classifier(), 2)) < 1e-9
    assert (step.outer_loss, step.metrics) == (
        pytest.approx(whole.outer_loss),
        pytest.approx(whole.metrics),
    )
    assert "stood in" not in step.report.message


@pytest.mark.parametrize("name", ["gmres", "neumann", "direct", "penalty"])
def test_other_solvers_stream(name):
    step = bilevel.hypergradient(split_up(), WHOLE | {"name": name})
    assert relative_error(step.grad, dense(classifier(), 2)) < 1e-6


@pytest.mark.parametrize("name", ["identity", "finite_difference"])
def test_solvers_that_ignore_the_curvature_stream(name):
    step = bilevel.hypergradient(split_up(), {"name": name, "whole_data": True})
    assert relative_error(step.grad, bilevel.hypergradient(classifier(), "identity").grad) < 1e-6


def test_without_whole_data_the_report_says_that_one_batch_stood_in():
    step = bilevel.hypergradient(split_up(), WHOLE | {"whole_data": False})
    assert "One batch stood in for many" in step.report.message
    assert "outer gradient is that of one batch" in step.report.message
    assert relative_error(step.grad, dense(classifier(), 2)) > 1e-3


def test_curvature_data_is_what_is_streamed():
    problem = split_up(inner_data=batches(VALIDATION, 2), curvature_data=batches(TRAIN, 5))
    assert relative_error(bilevel.hypergradient(problem, WHOLE).grad, dense(problem, 2)) < 1e-9


@dataclass
class Pair:
    x: torch.Tensor
    y: torch.Tensor


@pytest.mark.parametrize("kind", [Pair, SimpleNamespace])
def test_a_short_batch_weighs_less_in_any_object(kind):
    problem = split_up(
        inner=lambda model, hyper, pair: networks.inner(model, hyper, (pair.x, pair.y)),
        inner_data=[kind(x=x, y=y) for x, y in batches(TRAIN, 4)],
    )
    assert relative_error(bilevel.hypergradient(problem, WHOLE).grad, dense(problem, 2)) < 1e-9


class Augmented(Dataset):
    def __init__(self, draw):
        self.draw = draw

    def __len__(self):
        return 10

    def __getitem__(self, index):
        return randn(2, seed=index) + self.draw()


def anywhere():
    return torch.rand(()).item() + np.random.rand() + random.random()


def solve_and_compare(loader, **changes):
    """Check that every pass sees the same rows after dropout, and that the answer fits them."""
    seen = []

    def inner(w, hyper, x):
        seen.append(x := F.dropout(x, 0.3))
        return (x @ w - x.sin() @ hyper).square().mean()

    # The guards' own calls would end up in `seen`.
    problem = quadratic(inner=inner, inner_data=loader, guards=False, **changes)
    step = bilevel.hypergradient(problem, WHOLE | {"damping": 0})
    x = torch.cat(seen[-3:])
    assert torch.equal(torch.cat(seen[-12:]), x.repeat(4, 1))
    assert (
        relative_error(step.grad, torch.linalg.solve(x.T @ x, step.params) @ x.T @ x.sin()) < 1e-8
    )
    return x


@pytest.mark.parametrize("changes", [{}, sgd(0.01, 3)], ids=["lbfgs", "sgd"])
def test_every_product_sees_the_same_augmentation_and_dropout(changes):
    loader = DataLoader(Augmented(anywhere), 4, shuffle=True)
    first, second = (solve_and_compare(loader, **changes) for _ in range(2))
    assert not torch.equal(first, second)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_product_sees_the_same_augmentation_with_persistent_workers():
    loader = DataLoader(Augmented(anywhere), 4, True, num_workers=1, persistent_workers=True)
    solve_and_compare(loader, **sgd(0.01, 2))


def test_a_pass_that_cannot_be_repeated_is_held_with_a_warning():
    with pytest.warns(bilevel.BilevelWarning, match="held in memory"):
        solve_and_compare(DataLoader(Augmented(np.random.default_rng(0).random), 4))


@pytest.mark.parametrize("changes", [{}, sgd(0.01, 3)], ids=["lbfgs", "sgd"])
def test_only_a_few_batches_are_alive_at_once(changes):
    alive, most = weakref.WeakSet(), [0]

    def collate(rows):
        alive.add(batch := torch.stack(rows))
        most[0] = max(most[0], len(alive))
        return batch

    problem = quadratic(
        inner=lambda w, h, x: (x @ w - x.sin() @ h).square().mean(),
        inner_data=DataLoader(randn(40, 2), 2, shuffle=True, collate_fn=collate),
        **changes,
    )
    assert bilevel.hypergradient(problem, WHOLE).report.residual < 1e-8
    assert most[0] <= 4


def test_streaming_leaves_buffers_and_the_order_of_training_alone():
    problem = split_up(**sgd(0.1, 3))
    problem = replace(problem, params=nn.Sequential(nn.BatchNorm1d(2).double(), problem.params))
    problem = replace(problem, outer_data=[VALIDATION])
    trainers = [bilevel.Trainer(problem, s, {"name": "sgd", "lr": 0}) for s in (WHOLE, "unrolled")]
    for trainer in trainers * 2:
        trainer.step()
    torch.testing.assert_close(*(trainer.params.state_dict() for trainer in trainers))


@pytest.mark.parametrize("data", [lambda params: TRAIN, itertools.repeat(TRAIN)])
def test_data_that_cannot_be_gone_through_again_is_refused(data):
    with pytest.raises(bilevel.ProblemError, match=r"list or a DataLoader.*amigo"):
        bilevel.hypergradient(classifier(inner_data=data), WHOLE)


def test_an_endless_loader_is_refused(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BATCHES", 20)
    endless = Stream([itertools.cycle(part) for part in TRAIN])
    with pytest.raises(bilevel.ProblemError, match="has not ended after 20 batches"):
        bilevel.hypergradient(classifier(inner_data=DataLoader(endless, 2)), WHOLE)


def test_a_long_solve_shows_progress_unless_that_is_off(monkeypatch, capsys):
    monkeypatch.setattr(display, "LONG", 3600)
    bilevel.hypergradient(split_up(), WHOLE)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(display, "LONG", 0)
    bilevel.optimize(split_up(), WHOLE, 1, progress=False)
    assert capsys.readouterr().err == ""
    bilevel.hypergradient(split_up(), WHOLE)
    assert "pass 1 (outer gradient), batch 1/5" in capsys.readouterr().err


@pytest.mark.parametrize("container", ["list", "loader"])
def test_by_default_solve_and_check_use_the_whole_data(container):
    problem = split_up(CONTAINERS[container], params=nn.Linear(2, 3).double())
    solved = bilevel.hypergradient(classifier(params=problem.params, **LBFGS)).params
    problem = replace(problem, params=solved, hyper=problem.hyper.requires_grad_())
    networks.outer(bilevel.solve(problem), problem.hyper, VALIDATION)[0].backward()
    assert relative_error(problem.hyper.grad, dense(problem, 0)) < 1e-8
    assert bilevel.check(problem, directions=1).ok


LBFGS = {"inner_optimizer": None, "inner_steps": None}
