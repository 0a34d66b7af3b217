"""Unusual models whose hypergradient is that of a plain training loop, with no warning."""

import functools
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import bilevel
from tests.bilevel.guards.cases import (
    HELD_OUT,
    MASK,
    TRAIN,
    UNROLLING,
    Case,
    Layer,
    around,
    assert_says,
    error,
    hooked,
    looked_up,
    own_sine,
    said,
    with_module_hook,
)
from tests.problems import randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")


def with_gradient_penalty(model, x):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(model(x).sin().sum(), x, create_graph=True)
    return error(model, x) + 0.1 * slope.square().mean()


def attend(self, x):
    heads = self.linear(x)[None, None]
    return F.scaled_dot_product_attention(heads, heads, heads)[0, 0]


def attention():
    return Layer(attend, linear=nn.Linear(4, 4))


def recomputed(*layers, reentrant=False):
    run = functools.partial(checkpoint, use_reentrant=reentrant)
    return Layer(lambda self, x: self.run(self.part, x), run=run, part=nn.Sequential(*layers))


def graph(convert):
    adjacency = convert(torch.eye(6).roll(1, 0).double())
    return around(Layer(lambda self, x: x + self.adjacency @ x, adjacency=adjacency))


def by_channel(layer):
    return around(nn.Unflatten(1, (1, 4)), layer, nn.Flatten())


def cached(self, x):
    if self.table is None:
        self.table = torch.arange(4.0).to(x)
    return x * self.table


RIGHT = {
    "a mask on a gradient": Case(hooked(lambda grad: grad * MASK)),
    "a hook that works in place": Case(hooked(lambda grad: grad.mul_(30).tanh_().clone())),
    "a hook that logs": Case(hooked(lambda grad: [].append(grad.numpy()))),
    "a module's hook that logs": Case(lambda: with_module_hook(lambda *_: None)),
    "an older kind of hook": Case(
        lambda: with_module_hook(lambda *_: None, "register_backward_hook")
    ),
    "a backward of one's own": Case(lambda: around(own_sine())),
    "a harmless detach": Case(
        lambda: around(Layer(lambda _, x: (x - x.max().detach()).softmax(1)))
    ),
    "a cache": Case(lambda: around(Layer(cached, table=None))),
    "a branch on values": Case(lambda: around(Layer(lambda _, x: x if x[0, 0] > 0 else -x))),
    "batch norm": Case(lambda: around(nn.BatchNorm1d(4))),
    "lstm": Case(lambda: around(Layer(lambda self, x: self.rnn(x)[0], rnn=nn.LSTM(4, 4)))),
    "a padding row": Case(lambda: looked_up(padding_idx=0)),
    "a padding row under a penalty": Case(
        lambda: looked_up(padding_idx=0),
        lambda model, x: error(model, x) + model[2].table.weight.square().sum(),
    ),
    "coo": Case(lambda: graph(torch.Tensor.to_sparse)),
    "csr": Case(lambda: graph(torch.Tensor.to_sparse_csr)),
    "recomputed attention": Case(lambda: around(recomputed(attention(), own_sine()))),
    "recomputed twice": Case(lambda: around(recomputed(recomputed(attention()), attention()))),
    "recomputed weight norm": Case(
        lambda: around(recomputed(parametrizations.weight_norm(nn.Linear(4, 4))))
    ),
    "a reentrant partial": Case(lambda: around(recomputed(attention(), reentrant=True))),
    **{
        f"a penalty through {name}": Case(make, with_gradient_penalty)
        for name, make in {
            "layer norm": lambda: around(nn.LayerNorm(4)),
            "batch norm": lambda: around(nn.BatchNorm1d(4)),
            "instance norm": lambda: by_channel(nn.InstanceNorm1d(1, affine=True)),
            "group norm": lambda: around(nn.GroupNorm(1, 4)),
            "a recomputed norm": lambda: around(recomputed(nn.LayerNorm(4))),
        }.items()
    },
}


@pytest.mark.filterwarnings("ignore:(Sparse|Using a non-full)")
@pytest.mark.parametrize("tasks", [None, 2])
@pytest.mark.parametrize("name", RIGHT)
def test_right_and_silent(name, tasks):
    case = RIGHT[name]
    problem, expected = case.problem(tasks), case.expected(tasks)
    # The guards and the choice of vmap are the same under these solvers, so the solvers take turns.
    first = UNROLLING[list(RIGHT).index(name) % len(UNROLLING)]
    for solver in [first] if tasks else UNROLLING:
        found = bilevel.hypergradient(replace(problem, guards=solver == first), solver)
        assert relative_error(found.grad, expected) < 1e-6, solver
        assert "could not check" not in found.report.message


def test_trying_a_loss_before_a_long_solve_takes_no_draw():
    problem = Case(around, inner=lambda model, x: error(model, x * np.random.rand())).problem()
    np.random.seed(0)
    bilevel.hypergradient(replace(problem, inner_steps=12), "unrolled")
    assert np.random.rand() == np.random.RandomState(0).rand(13)[-1]


@pytest.mark.parametrize("draw", [np.random.rand, random.random])
def test_recomputed_steps_repeat_the_draws_of_numpy_and_python(draw):
    def seeded():
        np.random.seed(0), random.seed(0)
        return around(attention())

    case = Case(seeded, lambda model, x: error(model, x * draw()))
    expected = case.expected()
    for solver in UNROLLING:
        assert relative_error(bilevel.hypergradient(case.problem(), solver).grad, expected) < 1e-6


def test_recomputed_steps_repeat_the_draws_of_a_layers_own_generator():
    def noisy(self, x):
        return x * torch.rand(x.shape, generator=self.generator)

    case = Case(lambda: around(Layer(noisy, generator=torch.Generator().manual_seed(0))))
    expected = case.expected()
    for solver in UNROLLING:
        assert relative_error(bilevel.hypergradient(case.problem(), solver).grad, expected) < 1e-6


@pytest.mark.filterwarnings("ignore:(Sparse|`torch.jit)")
def test_sparse_values_in_hyper_beside_a_scripted_constant():
    indices, scripted = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 3]]), torch.jit.script(nn.Tanh())

    def mixing(matrix):
        def inner(model, values, x):
            return error(model, scripted(matrix(values) @ x.T).T)

        return replace(Case(around).problem(), inner=inner, hyper=vector(1, 2, 3, 4))

    dense = mixing(lambda values: values.new_zeros(4, 4).index_put(tuple(indices), values))
    sparse = mixing(lambda values: torch.sparse_coo_tensor(indices, values, (4, 4)))
    found, expected = (bilevel.hypergradient(p, "unrolled").grad for p in (sparse, dense))
    assert relative_error(found, expected) < 1e-9
    assert_says("forward cannot follow the values of a sparse", said(sparse, "forward"))


def test_kinks_and_bounds_in_float32_raise_no_alarm():
    x = randn(200, 4).float()
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.MaxPool1d(2), nn.Linear(16, 1))
    nn.init.zeros_(model[3].weight)

    def inner(model, weights):
        fit = (weights.clamp(0, 1) * (model(x)[:, 0] - x[:, 0]).abs()).mean()
        return fit + 0.01 * sum(p.abs().sum() for p in model.parameters())

    problem = bilevel.Problem(
        inner, lambda m, h: error(m, x), model, torch.ones(200), **sgd(0.1, 3)
    )
    assert said(problem) == []


@pytest.mark.filterwarnings("ignore:(Sparse|The PyTorch API of nested|torch.quantize)")
@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csc,
        lambda x: x.float().to_mkldnn(),
        lambda x: torch.quantize_per_tensor(x.float(), 0.1, 0, torch.qint8),
        lambda x: torch.nested.nested_tensor(list(x), layout=torch.jagged),
    ],
)
def test_buffers_and_batches_of_any_layout_train_and_resume(convert):
    def dense(x):
        x = torch.stack(x.unbind()) if x.is_nested else x.dequantize() if x.is_quantized else x
        return x.to_dense().double()

    def trainer(convert):
        model = Case(around).model()
        model.register_buffer("shift", convert(HELD_OUT[1]))
        problem = replace(
            Case(around, lambda m, x: error(m, dense(x) + dense(m.shift)[0])).problem(),
            params=model,
            inner_data=[convert(TRAIN[0]), convert(TRAIN[1, :4])],
        )
        return bilevel.Trainer(problem, {"name": "identity", "whole_data": True})

    first, resumed, plain = trainer(convert), trainer(convert), trainer(lambda x: dense(convert(x)))
    assert "could not check" not in first.step().report.message
    plain.step()
    resumed.load_state_dict(first.state_dict())
    assert resumed.step().outer_loss == pytest.approx(plain.step().outer_loss, rel=1e-12)


def test_a_sparse_variable_is_refused():
    with pytest.raises(bilevel.ProblemError, match="hyper is not a dense tensor"):
        replace(Case(around).problem(), hyper=MASK.to_sparse())


def test_an_error_during_recomputation_leaves_no_mode_behind():
    calls = []

    def failing(self, x):
        calls.append(1)
        return (x if len(calls) < 3 else None).sin()

    with pytest.raises(AttributeError):
        bilevel.hypergradient(
            Case(lambda: around(recomputed(attention(), Layer(failing)))).problem()
        )
    assert not torch.overrides.has_torch_function((MASK,))
