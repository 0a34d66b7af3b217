"""A batch weighs as many examples as it has, whatever holds them and whichever axis counts them."""

from collections import UserDict, namedtuple
from dataclasses import dataclass
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import PackedSequence, pack_sequence
from torch.utils.data import DataLoader

import bilevel
from tests.problems import randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

VALUES = randn(10) + torch.arange(10)
ROWS = [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]]


@dataclass(frozen=True, slots=True)
class Slotted:
    x: torch.Tensor


class Tokens(UserDict):
    pass


Named = namedtuple("Named", "x")


def over_time(x, steps):
    return x.expand(steps, -1)[..., None].expand(-1, -1, 3)


KINDS = {
    "slots": (Slotted, lambda b: b.x),
    "user dict": (lambda x: Tokens(x=x), lambda b: b["x"]),
    "read-only mapping": (lambda x: MappingProxyType({"x": x}), lambda b: b["x"]),
    "nested objects": (lambda x: SimpleNamespace(a=[SimpleNamespace(x=x)]), lambda b: b.a[0].x),
    "array": (lambda x: x.numpy(), torch.from_numpy),
    "numbers": (lambda x: x.tolist(), lambda b: vector(*b)),
    "text": (
        lambda x: {"text": [repr(v) for v in x.tolist()]},
        lambda b: vector(*map(float, b["text"])),
    ),
    "one tensor each": (
        lambda x: [v.expand(2 + int(v > 3)) for v in x],
        lambda b: torch.stack([v[0] for v in b]),
    ),
    "a constant first": (lambda x: (torch.ones(3), x), lambda b: b[1]),
    "a constant like the features": (
        lambda x: (x[:, None].expand(-1, 3), torch.ones(3)),
        lambda b: b[0][:, 0],
    ),
    "time first": (lambda x: (over_time(x, 5), x), lambda b: b[1]),
    "time first, as long as a batch": (lambda x: (over_time(x, 4), x), lambda b: b[1]),
    "time first, padded": (lambda x: (over_time(x, int(x.max()) + 2), x), lambda b: b[1]),
    "time first throughout": (lambda x: (over_time(x, 5), x.expand(5, -1)), lambda b: b[1][0]),
    "padded": (lambda x: (x[:, None].expand(-1, int(x.max()) + 2),) * 2, lambda b: b[0][:, 0]),
    "packed": (
        lambda x: pack_sequence([v.expand(9 - i) for i, v in enumerate(x)]),
        lambda b: b.data[: b.batch_sizes[0]],
    ),
    "sparse": (lambda x: x[:, None].to_sparse(), lambda b: b.to_dense()[:, 0]),
    "nested": (
        lambda x: torch.nested.nested_tensor([v.expand(2) for v in x], layout=torch.jagged),
        lambda b: b.values()[::2],
    ),
    "stated": (
        lambda x: {"nodes": torch.ones(int(x.max()) + 2), "x": x, "num_examples": len(x)},
        lambda b: b["x"],
    ),
}


def mean_problem(data, unpack, **options):
    """The solution is hyper times the mean of the values, and so the gradient is that mean."""
    return bilevel.Problem(
        inner=lambda w, hyper, batch: (w - hyper * unpack(batch)).square().mean() / 2,
        outer=lambda w, hyper: w.sum(),
        params=vector(0),
        hyper=vector(1),
        inner_data=data,
        **options,
    )


@pytest.mark.parametrize(
    "data",
    [
        [slice(0, 4), slice(4, 8), slice(8, 10)],
        [range(4), range(4, 8), range(8, 10)],
        DataLoader(range(10), 4, collate_fn=lambda rows: (rows[0], rows[-1] + 1)),
    ],
)
def test_batches_that_only_name_their_rows(data):
    problem = mean_problem(data, lambda b: VALUES[slice(*b) if isinstance(b, tuple) else b])
    assert relative_error(bilevel.hypergradient(problem).grad, VALUES.mean()[None]) < 1e-6


def as_list(pack, rows=ROWS):
    return [pack(VALUES[part]) for part in rows]


def as_loader(pack, rows=ROWS):
    return DataLoader(range(10), batch_sampler=rows, collate_fn=lambda part: pack(VALUES[part]))


@pytest.mark.parametrize("source", [as_list, as_loader])
@pytest.mark.parametrize("kind", KINDS)
def test_a_short_batch_weighs_less(kind, source):
    pack, unpack = KINDS[kind]
    step = bilevel.hypergradient(mean_problem(source(pack), unpack))
    assert relative_error(step.grad, VALUES.mean()) < 1e-9


@pytest.mark.parametrize("source", [as_list, as_loader])
@pytest.mark.parametrize(
    "kind", ["time first", "time first throughout", "text", "a constant first"]
)
def test_a_short_batch_weighs_less_under_a_solver_that_takes_one_batch_at_a_time(kind, source):
    def run(pack, unpack):
        problem = mean_problem(source(pack), unpack, **sgd(0.1, 3))
        return bilevel.optimize(problem, "soba", 3, progress=False).hyper

    assert relative_error(run(*KINDS[kind]), run(*KINDS["slots"])) < 1e-12


@pytest.mark.parametrize("source", [as_list, as_loader])
def test_padding_does_not_count(source):
    data = source(
        lambda x: (x[:, None].expand(-1, int(x.max()) + 2), x), [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]
    )
    step = bilevel.hypergradient(mean_problem(data, lambda batch: batch[1]))
    assert relative_error(step.grad, VALUES.mean()) < 1e-9


def test_a_loaders_count_settles_what_the_shapes_leave_open():
    pack, unpack = KINDS["time first throughout"]
    rows = [[0, 1, 2], [3, 4, 5, 6, 7], [8, 9]]
    step = bilevel.hypergradient(mean_problem(as_loader(pack, rows), unpack))
    assert relative_error(step.grad, VALUES.mean()) < 1e-9
    with pytest.warns(bilevel.BilevelWarning, match=r"dimension 1 of batch\.0.*num_examples"):
        bilevel.hypergradient(mean_problem(as_list(pack, rows), unpack))


def test_rows_that_a_loader_joins_are_the_examples():
    loader = DataLoader(VALUES.split([1, 2, 3, 4]), 2, collate_fn=torch.cat)
    step = bilevel.hypergradient(mean_problem(loader, lambda batch: batch))
    assert relative_error(step.grad, VALUES.mean()) < 1e-9


@pytest.mark.parametrize("source", [as_list, as_loader])
def test_an_ambiguous_size_warns_once_and_only_where_it_matters(source):
    data = source(lambda x: (torch.ones(int(x.max()) + 2), x))
    problem = mean_problem(data, lambda batch: batch[1], **sgd(0.1, 3))
    bilevel.hypergradient(problem, "unrolled")
    for solver in ("soba", {"name": "cg", "whole_data": True}):
        with pytest.warns(bilevel.BilevelWarning, match="ambiguous") as caught:
            bilevel.optimize(problem, solver, 3, progress=False)
        assert len(caught) == 1


def test_a_stated_size_must_be_a_count():
    data = as_list(lambda x: {"x": x, "num_examples": 0.5})
    with pytest.raises(bilevel.ProblemError, match="num_examples must be a whole number"):
        bilevel.hypergradient(mean_problem(data, lambda batch: batch["x"]))


@pytest.mark.parametrize("kind", ["slots", "user dict", "read-only mapping", "nested objects"])
def test_moving_a_problem_moves_its_batches_and_keeps_their_types(kind):
    pack, unpack = KINDS[kind]
    batch = Named(pack(VALUES))
    problem = bilevel.Problem(lambda w, hyper, batch: batch, None, vector(0), vector(1), [batch])
    moved = problem.to("meta").inner(None, None, batch)
    assert (type(moved), type(moved.x)) == (Named, type(batch.x))
    assert unpack(moved.x).is_meta
    assert unpack(batch.x) is VALUES


def test_a_packed_sequence_keeps_its_batch_sizes_on_the_cpu():
    batch = {"x": pack_sequence([randn(2), randn(3)], enforce_sorted=False), "ids": np.arange(2)}
    problem = bilevel.Problem(lambda w, hyper, batch: batch, None, vector(0), vector(1), [batch])
    moved = problem.to("meta").inner(None, None, batch)["x"]
    assert isinstance(moved, PackedSequence)
    assert [part.device.type for part in moved] == ["meta", "cpu", "meta", "meta"]
