"""The batches that a mixture draws, and resuming them."""

import collections
import copy
import itertools
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bilevel
from bilevel.mixture.datasets import permuted
from tests.bilevel.mixture.regression import Stream, examples, loss, make, run, sources, train

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def streams():
    return {name: Stream(data) for name, data in sources().items()}


@given(st.integers(1, 700), st.integers(0, 9))
def test_an_epoch_is_a_permutation(size, seed):
    assert sorted(permuted(np.arange(size), size, [seed]).tolist()) == list(range(size))


def test_weights_are_the_shares_drawn_and_each_source_runs_in_epochs():
    named = {
        name: [(*row, name, n) for n, row in enumerate(data)] for name, data in sources().items()
    }
    model, optimizer, mixture = make(sources=named)
    assert mixture.weights == pytest.approx(dict.fromkeys(named, 1 / 3))
    batches = train(model, optimizer, mixture)
    rows = collections.Counter(
        row for b in batches for row in zip(b[2], b[3].tolist(), strict=True)
    )
    assert len(batches) == len(mixture) == 60
    for name, data in named.items():
        counts = [rows[name, number] for number in range(len(data))]
        assert sum(counts) / (60 * 16) == pytest.approx(mixture.weights[name])
        assert max(counts) - min(counts) <= 1
    with pytest.warns(bilevel.BilevelWarning, match="All 60 batches have been drawn"):
        assert list(mixture) == []


def test_a_source_may_be_too_large_to_list():
    class Huge:
        def __len__(self):
            return 10**12

        def __getitem__(self, index):
            return torch.full((4,), index / 1e12), torch.zeros(1)

    batch = next(iter(make(sources={"huge": Huge()}, batch_size=500)[2]))
    assert batch[0].mean().item() == pytest.approx(0.5, abs=0.05)


def test_the_seed_decides_the_batches():
    first = [next(iter(make(sources=streams(), seed=seed)[2]))[0] for seed in (1, 1, 2)]
    assert first[0].equal(first[1])
    assert not first[0].equal(first[2])


def test_hugging_face_datasets_of_both_kinds_with_a_collate_fn():
    datasets = pytest.importorskip("datasets")

    def converted(data):
        return datasets.Dataset.from_dict(dict(zip("xy", data.tensors, strict=True)))

    def collate(rows):
        return [torch.tensor([row[key] for row in rows]) for key in "xy"]

    own = {name: converted(data) for name, data in sources().items()}
    own["bad"] = own["bad"].to_iterable_dataset()
    mixture = run(sources=own, target=converted(examples(99, 1, 3)), collate_fn=collate)
    assert mixture.weights["good"] > 0.7


@pytest.mark.parametrize("make_sources", [sources, streams])
@pytest.mark.parametrize("stop", [10, 23])
def test_a_resumed_run_is_the_run_that_never_stopped(make_sources, stop):
    def build(**changes):
        return make(sources=make_sources(), target=Stream(examples(40, 1, 3)), steps=40, **changes)

    model, optimizer, mixture = build()
    train(model, optimizer, itertools.islice(mixture, stop))
    saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    saved += (json.loads(json.dumps(mixture.state_dict(), allow_nan=False)),)
    expected, resumed = train(model, optimizer, mixture), build(seed=5)
    for part, state in zip(resumed, saved, strict=True):
        part.load_state_dict(state)
    torch.testing.assert_close(train(*resumed), expected, rtol=0, atol=0)
    assert resumed[2].state_dict() == mixture.state_dict()
    assert resumed[2].weights == mixture.weights


def test_a_stored_state_of_version_1_continues(fixtures):
    stored = torch.load(fixtures / "mixture-state-v1.pt", weights_only=True)
    parts = make()
    for part, name in zip(parts, ("model", "optimizer", "mixture"), strict=True):
        part.load_state_dict(stored[name])
    train(*parts)
    assert parts[2].weights == pytest.approx(stored["final weights"], abs=2e-3)
    found = loss(parts[0], examples(200, 1, 3).tensors).item()
    assert found == pytest.approx(stored["final loss"], rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "spoil", "message"),
    [
        ({"batch_size": 8}, {}, "has batch_size=16"),
        ({"sources": {"other": examples(9, 1, 0)}}, {}, "has the sources"),
        ({}, {"version": 2}, "its version is 2"),
        ({}, {"rule": {}}, "incomplete"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(changes, spoil, message):
    mixture = make(**changes)[2]
    before = mixture.state_dict()
    with pytest.raises(bilevel.ConfigError, match=message):
        mixture.load_state_dict(run(steps=6).state_dict() | spoil)
    assert mixture.state_dict() == before
