"""What a mixture learns, and that it leaves the user's objects alone."""

import copy
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import bilevel
from bilevel.mixture.slopes import measure_slopes
from bilevel.mixture.weights import read_bounds
from tests.bilevel.mixture.regression import examples, loss, make, network, run, sources, train

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def test_it_finds_the_source_that_agrees_and_beats_equal_weights():
    losses = {}
    for name, fixed in {"learned": {}, "equal": {"floor": 1 / 3, "cap": 1 / 3}}.items():
        model, optimizer, mixture = make(**fixed)
        train(model, optimizer, mixture)
        losses[name] = loss(model, examples(500, 1, 9).tensors).item()
        assert (mixture.weights["good"] > 0.7) == (name == "learned")
        assert (len(mixture.history) == 1) == (name == "equal")
    assert losses["learned"] < losses["equal"] / 4


def test_the_slopes_are_products_of_the_gradients():
    model = network().double()
    batches = {name: [t.double() for t in data[:8]] for name, data in sources().items()}

    def gradient(batch):
        found = torch.autograd.grad(loss(model, batch), list(model.parameters()))
        return nn.utils.parameters_to_vector(found)

    targets = {"one": batches["good"], "other": batches["flat"]}
    target = (gradient(targets["one"]) + gradient(targets["other"])) / 2
    expected = [0.1 * (gradient(batch) @ target).item() for batch in batches.values()]
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    found = measure_slopes(model, loss, optimizer, batches, targets)
    assert found.slopes == pytest.approx(expected, rel=1e-3)  # the difference is wide on purpose


def test_several_targets_count_equally():
    opposed = {"up": examples(400, 1, 3), "down": examples(100, -1, 4)}
    assert run(target={"down": opposed["down"]}).weights["bad"] > 0.7
    weights = run(target=opposed, steps=150).weights
    assert abs(weights["good"] - weights["bad"]) < 0.3


def test_it_finds_the_good_sources_among_many_at_a_cost_that_does_not_grow():
    calls = []

    def counted(model, batch):
        calls.append(len(batch[0]))
        return loss(model, batch)

    many = {f"{n}": examples(500, 1 if n < 10 else -1, n) for n in range(40)}
    model, optimizer, mixture = make(sources=many, loss=counted, steps=150)
    batches = iter(mixture)
    train(model, optimizer, [next(batches)])
    calls.clear()  # of the first trial of every source
    train(model, optimizer, batches)
    assert len(calls) == 29 * (1 + 2 * 8)
    last = mixture.history[-1]["weights"]
    assert sum(last[f"{n}"] for n in range(10)) > 0.8


def test_a_source_that_will_be_repeated_gives_way_to_a_large_one_like_it():
    weights = run(sources={"small": examples(20, 1, 0), "large": examples(2000, 1, 1)}).weights
    assert weights["small"] < 0.25


def test_floors_caps_and_starting_weights_hold_throughout():
    start = {"good": 1, "bad": 3, "flat": 0}
    mixture = run(weights=start, floor={"bad": 0.45}, cap={"good": 0.5})
    assert mixture.history[0]["weights"] == pytest.approx({"good": 0.25, "bad": 0.75, "flat": 0})
    assert max(change["weights"]["good"] for change in mixture.history) == pytest.approx(0.5)
    assert mixture.weights["flat"] == 0
    assert mixture.explain()["good"].endswith("is now at its cap.")
    assert run(floor=0.2).history[-1]["weights"] == pytest.approx(
        {"good": 0.6, "bad": 0.2, "flat": 0.2}
    )


@given(st.lists(st.floats(-200, 0), min_size=4, max_size=4), st.floats(0, 0.25), st.floats(0.25, 1))
def test_projected_weights_sum_to_one_within_their_bounds(logs, floor, cap):
    weights = read_bounds(list("abcd"), None, floor, cap).project(np.exp(logs))
    assert weights.sum() == pytest.approx(1)
    assert floor <= weights.min() <= weights.max() <= cap


def noisy_collate(rows):
    x, y = torch.utils.data.default_collate(rows)
    return x + random.random() * np.random.rand() * torch.rand(1), y


@pytest.mark.parametrize("collate", [None, noisy_collate])
def test_the_model_the_optimiser_and_the_generators_stay_as_they_were(collate):
    model = network(nn.BatchNorm1d(8), nn.Dropout(0.2))
    model, optimizer, mixture = make(model, steps=12, collate_fn=collate)

    def everything():
        gradients, modes = (
            [p.grad for p in model.parameters()],
            [m.training for m in model.modules()],
        )
        generators = torch.get_rng_state(), np.random.get_state()[1:3], random.getstate()[1]
        state = model.state_dict(), optimizer.state_dict()["state"], gradients, modes, generators
        return copy.deepcopy(state)

    batches = iter(mixture)
    for _ in range(12):
        before, batch = everything(), next(batches)
        torch.testing.assert_close(everything(), before, rtol=0, atol=0)
        train(model, optimizer, [batch])
    assert len(mixture.history) == 3


def test_a_bias_that_batch_norm_cancels_does_not_mislead_a_long_run():
    model = network(nn.BatchNorm1d(8), nn.Dropout(0.2))
    assert run(model=model, steps=700, interval=20).weights["bad"] < 0.05


def autocast_loss(model, batch):
    with torch.autocast("cpu", torch.bfloat16):
        return loss(model, batch)


def with_lora():
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(network(), peft.LoraConfig(r=2, target_modules=["0", "2"]))


def with_a_frozen_layer():
    model = network()
    model[0].requires_grad_(False)
    return model


@pytest.mark.parametrize(
    ("model", "own_loss"),
    [
        (lambda: network(nn.BatchNorm1d(8), nn.Dropout(0.2)), loss),
        (with_a_frozen_layer, loss),
        (with_lora, loss),
        (network, autocast_loss),
        (lambda: network().bfloat16(), lambda m, batch: loss(m, [t.bfloat16() for t in batch])),
    ],
    ids=["batch norm and dropout", "frozen", "lora", "autocast", "bfloat16"],
)
def test_it_learns_with(model, own_loss):
    assert run(model=model(), loss=own_loss).weights["good"] > 0.7


@pytest.mark.parametrize("name", ["SGD", "Adafactor", "Adamax", "Rprop"])
def test_any_optimiser_will_do(name):
    model = network()
    assert (
        run(model=model, optimizer=getattr(torch.optim, name)(model.parameters(), lr=0.01)).weights[
            "good"
        ]
        > 0.7
    )


def test_accumulation_may_be_longer_than_the_interval():
    model, optimizer, mixture = make(steps=96, interval=3)
    with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
        for number, batch in enumerate(mixture, 1):
            loss(model, batch).backward()
            if number % 8 == 0:
                optimizer.step()
                optimizer.zero_grad()
    assert len(mixture.history) == 12  # the start, and one for each step but the last
    assert mixture.weights["good"] > 0.6


def test_it_explains_and_plots_each_source(tmp_path):
    mixture = run(sources=sources() | {"_cost $a^$": examples(30, 0, 5)})
    said = mixture.explain()
    assert f"good made up {mixture.weights['good']:.1%}" in said["good"]
    assert "helped the target more" in said["good"]
    assert "helped the target less" in said["bad"]
    figure = mixture.plot(tmp_path / "weights.png")
    assert len(figure.axes[0].get_legend().get_texts()) == 4
    assert (tmp_path / "weights.png").stat().st_size > 1000


def test_it_names_no_winner_among_copies_of_one_source():
    copies = dict.fromkeys("abc", examples(900, 1, 0))
    assert "has not been measured" in make(sources=copies)[2].explain()["a"]
    said = [text for seed in range(4) for text in run(sources=copies, seed=seed).explain().values()]
    assert all("not clearly" in text for text in said)


def test_a_small_target_gets_one_warning():
    with pytest.warns(bilevel.BilevelWarning, match="only 10 examples for 3 weights") as caught:
        run(target=examples(10, 1, 3))
    assert len(caught) == 1
