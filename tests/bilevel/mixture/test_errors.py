"""Bad input to a mixture gets an error that names it."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import bilevel
from tests.bilevel.mixture.regression import Stream, examples, loss, make, network, run, sources


def with_source(dataset):
    return {"sources": sources() | {"odd": dataset}}


def with_nan(rows):
    x, y = examples(100, 1, 4).tensors
    x[rows] = torch.nan
    return with_source(TensorDataset(x, y))


OTHER = network()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_source([]), "source 'odd' is empty"),
        (with_source(Stream([])), "source 'odd' is empty"),
        ({"target": {"code": []}}, "target 'code' is empty"),
        (with_source(DataLoader(examples(9, 1, 0))), "source 'odd' is a DataLoader"),
        (with_source(iter([1])), "source 'odd' is an iterator"),
        (with_source("data.txt"), "source 'odd' is of type str"),
        (with_source([(torch.ones(n), torch.ones(1)) for n in range(9)]), "collate_fn"),
        (with_nan(slice(None)), "not finite .* source 'odd'"),
        (with_nan(37) | {"floor": 0.24}, "source 'odd'"),
        ({"loss": lambda model, batch: model(batch[0])}, r"shape \(16, 1\), not a scalar"),
        ({"loss": lambda model, batch: loss(model, batch).item()}, "returned float"),
        ({"loss": lambda model, batch: loss(OTHER, batch)}, "does not depend on the model"),
        ({"model": network().requires_grad_(False)}, "not being trained: none of its"),
        ({"optimizer": torch.optim.SGD(OTHER.parameters())}, "the optimiser holds none"),
        ({"sources": [examples(9, 1, 0)]}, "dict of datasets by name"),
        ({"steps": 0}, "steps must be a whole number from 1"),
        ({"floor": 0.4}, "floors sum to 1.2"),
        ({"cap": 0.3}, "sum to 0.9"),
        ({"floor": {"bad": 0.5}, "cap": {"bad": 0.4}}, "'bad' has floor 0.5 and cap 0.4"),
        ({"cap": {"goood": 0.5}}, "Did you mean 'good'"),
        ({"weights": {"good": 1}}, "no entry for the source 'bad'"),
        ({"weights": {"good": 1, "bad": -1, "flat": 1}}, "'bad' has -1"),
    ],
)
def test_the_error_names_the_cause(changes, message):
    with pytest.raises(bilevel.BilevelError, match=message):
        run(**changes)


def test_reading_the_batches_without_training_is_refused():
    with pytest.raises(bilevel.ProblemError, match=r"not being trained.* after 5 batches"):
        list(make()[2])


def test_a_loop_that_never_steps_is_refused_at_its_end():
    model, _, mixture = make(steps=12)
    with pytest.raises(bilevel.ProblemError, match=r"not being trained.* after 12 batches"):
        [loss(model, batch).backward() for batch in mixture]


def test_a_few_rows_without_a_label_are_no_error():
    def nan_on_small_batches(model, batch):
        return loss(model, batch) * (1.0 if len(batch[0]) == 16 else torch.nan)

    assert run(loss=nan_on_small_batches).weights["good"] > 0.7


def test_a_run_too_short_to_learn_gets_a_warning():
    with pytest.warns(bilevel.BilevelWarning, match="would never be updated"):
        make(steps=5)
