"""Ordinary models, as params and as hyper."""

import copy
import warnings
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import bilevel
from tests.problems import differences, randn, relative_error, sgd, unrolled_oracle, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

SOLVERS = sorted(bilevel.registered_solvers())
# Each other solver calls a model as one of these or `unrolled` does, so it gets only a few models.
DISTINCT_SOLVERS = ["cg", "direct", "finite_difference", "identity", "penalty"]
TOKENS = torch.tensor([[0, 1, 2], [2, 3, 1], [0, 0, 3], [1, 2, 2]])


class Net(nn.Module):
    """Some layers, and a function that applies them to an input of shape (4, 3, 2)."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


class WithAliases(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(2, 2), nn.Linear(2, 2)
        self.in_a_list = [self.first]
        self.in_a_closure = lambda x: self.second(x)

    def forward(self, x):
        return self.in_a_closure(self.in_a_list[0](x).tanh())

    def __deepcopy__(self, memo):
        twin = WithAliases().double()
        twin.load_state_dict(self.state_dict())
        return twin


def tied():
    first, second = nn.Linear(2, 2), nn.Linear(2, 2)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


def frozen_and_unused():
    layers = nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 2), nn.Linear(2, 2)
    return Net(lambda x, frozen, used, unused: used(frozen(x)), *layers)


def after_linear(*layers):
    return lambda: nn.Sequential(nn.Linear(2, 2), *copy.deepcopy(layers))


def recurrent(kind):
    return lambda: Net(lambda x, layer: layer(x)[0], kind(2, 2, batch_first=True))


def attention(x, layer):
    heads = layer(x)[:, None]
    return F.scaled_dot_product_attention(heads, heads, heads)


MODELS = {
    "tied": tied,
    "frozen and unused": frozen_and_unused,
    "aliases": WithAliases,
    "batch norm": after_linear(nn.Tanh(), nn.BatchNorm1d(3)),
    "layer norm": after_linear(nn.LayerNorm((3, 2))),
    "group norm": after_linear(nn.GroupNorm(1, 3)),
    "instance norm": after_linear(nn.Unflatten(1, (1, 3)), nn.InstanceNorm2d(1, affine=True)),
    "rms norm": after_linear(nn.RMSNorm(2, eps=0.1)),
    "activations": after_linear(nn.GELU(), nn.SiLU(), nn.Mish(), nn.ELU(), nn.PReLU(), nn.GLU()),
    "dropout": after_linear(nn.Dropout(0.3)),
    "convolution": lambda: nn.Sequential(
        nn.Conv1d(3, 2, 2, padding=1), nn.Tanh(), nn.ConvTranspose1d(2, 1, 2), nn.MaxPool1d(2)
    ),
    "embedding": lambda: Net(lambda x, table: table(TOKENS) * x, nn.Embedding(5, 2)),
    "sparse embedding": lambda: Net(lambda x, t: t(TOKENS) * x, nn.Embedding(5, 2, sparse=True)),
    "rnn": recurrent(nn.RNN),
    "gru": recurrent(nn.GRU),
    "lstm": recurrent(nn.LSTM),
    "attention": lambda: Net(attention, nn.Linear(2, 2)),
    "transformer": lambda: nn.TransformerEncoderLayer(
        2, 1, 2, 0.0, "gelu", layer_norm_eps=1.0, batch_first=True
    ),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(2, 2)),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(2, 2)).eval(),
    "orthogonal": lambda: parametrizations.orthogonal(nn.Linear(2, 2)),
    "recomputed": lambda: Net(
        lambda x, layer: checkpoint(layer, x, use_reentrant=False), after_linear(nn.Tanh())()
    ),
}
X, X_VAL = randn(4, 3, 2), randn(4, 3, 2, seed=1)


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def as_params(model, dtype=torch.float64):
    """A pull towards the initial weights makes the minimum unique and well conditioned."""
    model = model.to(dtype)
    anchors = [parameter.detach().clone() for parameter in trainable(model)]

    def inner(model, hyper):
        pairs = zip(trainable(model), anchors, strict=True)
        pull = sum((parameter - anchor).square().sum() for parameter, anchor in pairs)
        return (model(X.to(dtype)) - hyper[0]).tanh().square().mean() + hyper[1] * pull

    def outer(model, hyper):
        return (model(X_VAL.to(dtype)) - 0.5).square().mean()

    return bilevel.Problem(inner, outer, model, vector(0.7, 2).to(dtype))


def solvers_for(name):
    return SOLVERS if name in ("batch norm", "dropout", "sparse embedding") else DISTINCT_SOLVERS


def seeded_hypergradient(problem, solver):
    torch.manual_seed(0)
    return bilevel.hypergradient(problem, solver)


@pytest.mark.parametrize("name", MODELS)
def test_as_params_it_matches_finite_differences(name):
    problem = as_params(MODELS[name]())
    before = copy.deepcopy(problem.params.state_dict())

    def outer_loss(hyper):
        moved = replace(problem, hyper=hyper, guards=False)
        return seeded_hypergradient(moved, "finite_difference").outer_loss

    expected = differences(outer_loss, problem.hyper, 1e-4)
    found = {solver: seeded_hypergradient(problem, solver).grad for solver in solvers_for(name)}
    if "one_step" in found:
        assert relative_error(found.pop("one_step"), found["identity"]) < 1e-6
    assert relative_error(found.pop("identity"), found.pop("finite_difference")) < 1e-6
    assert {s for s, grad in found.items() if not relative_error(grad, expected) < 1e-5} == set()
    torch.testing.assert_close(problem.params.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "sparse embedding"])
def test_unrolled_agrees_with_a_plain_training_loop(name):
    problem = replace(as_params(MODELS[name]()), **sgd(0.1, 3, momentum=0.5))
    step = seeded_hypergradient(problem, "unrolled")
    assert relative_error(step.grad, unrolled_oracle(problem)) < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_as_hyper_it_matches_backpropagation(name):
    """The inner solution is the model's output, so plain backpropagation is the oracle."""
    model = MODELS[name]().double()
    twin = copy.deepcopy(model)
    torch.manual_seed(0)
    output = twin(X)
    output.sin().sum().backward()
    problem = bilevel.Problem(
        inner=lambda w, model: (w - model(X)).square().sum() / 2,
        outer=lambda w, model: w.sin().sum(),
        params=torch.zeros_like(output),
        hyper=model,
    )
    expected = {
        name: torch.zeros_like(p) if p.grad is None else p.grad.to_dense()
        for name, p in twin.named_parameters()
        if p.requires_grad
    }
    for solver in dict.fromkeys([*solvers_for(name), "unrolled"]):
        found = seeded_hypergradient(problem, solver).grad
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7, msg=solver)


@pytest.mark.parametrize("name", ["lstm", "gru", "attention", "transformer", "convolution"])
def test_the_fused_float32_kernels(name):
    model = MODELS[name]()
    single = as_params(copy.deepcopy(model), torch.float32)
    expected = seeded_hypergradient(as_params(model), "cg").grad
    for solver in ("cg", "unrolled"):
        assert relative_error(seeded_hypergradient(single, solver).grad, expected) < 2e-3, solver


def test_the_older_weight_norm():
    def build(wrap):
        torch.manual_seed(0)
        return as_params(wrap(nn.Linear(2, 2)))

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        older = build(nn.utils.weight_norm)
    expected = bilevel.hypergradient(build(parametrizations.weight_norm), "cg").grad
    assert relative_error(bilevel.hypergradient(older, "cg").grad, expected) < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_frozen_and_unused_layers_stay_untouched_and_change_nothing(solver):
    model = frozen_and_unused().double()
    frozen, used, unused = model.layers
    problem = bilevel.Problem(
        inner=lambda net, hyper: (net(X) - hyper).square().mean(),
        outer=lambda net, hyper: net(X_VAL).square().mean(),
        params=model,
        hyper=vector(1, 2),
        **sgd(0.3, 30, weight_decay=0.5),
    )
    step = bilevel.hypergradient(problem, solver)
    bare = replace(problem, params=Net(lambda x, layer: layer(frozen(x)), used), guards=False)
    assert relative_error(step.grad, bilevel.hypergradient(bare, solver).grad) < 1e-6
    assert torch.equal(step.params.layers[0].weight, frozen.weight)
    assert torch.equal(step.params.layers[2].weight, unused.weight)


def test_running_statistics_come_from_the_inner_steps_alone():
    problem = replace(as_params(MODELS["batch norm"]()), **sgd(0.1, 12))
    few, many = (
        bilevel.hypergradient(problem, {"name": "neumann", "max_iter": count}).params[2]
        for count in (5, 50)
    )
    assert torch.equal(few.running_var, many.running_var)
    assert few.num_batches_tracked == 12


def test_results_are_ordinary_modules_that_share_nothing_with_the_callers():
    problem = as_params(tied())
    result = bilevel.hypergradient(problem, "cg").params
    assert isinstance(result[0].weight, nn.Parameter)
    assert result[0].weight is result[2].weight
    result.register_forward_hook(lambda *_: None)
    result.add_module("extra", nn.Identity())
    result(X).sum().backward()
    assert not problem.params._forward_hooks
    assert len(problem.params) == 3
    assert problem.params[0].weight.grad is None


@pytest.mark.parametrize("solver", ["cg", "neumann", "unrolled", "penalty", "direct"])
@pytest.mark.parametrize(("low", "tolerance"), [(torch.float32, 2e-3), (torch.bfloat16, 0.1)])
def test_mixed_dtypes_are_kept(solver, low, tolerance):
    def inner(params, hyper):
        assert (params[0].dtype, hyper["a"].dtype) == (low, low)
        return (params[0] - hyper["a"]).square().sum() + (params[1] - hyper["b"]).square().sum()

    problem = bilevel.Problem(
        inner=inner,
        outer=lambda params, hyper: params[0].square().sum() + params[1].square().sum(),
        params=[vector(0).to(low), vector(0)],
        hyper={"a": vector(1).to(low), "b": vector(2)},
    )
    step = bilevel.hypergradient(problem, solver)
    assert [p.dtype for p in step.params] == [low, torch.float64]
    expected = {"a": vector(2).to(low), "b": vector(4)}
    torch.testing.assert_close(step.grad, expected, rtol=tolerance, atol=0)


@pytest.mark.parametrize("how", ["wrapped", "in place", "loss"])
def test_compiled_code_gives_the_right_answer(how):
    problem = as_params(after_linear(nn.Tanh())())
    expected = bilevel.hypergradient(problem, "cg").grad
    if how == "wrapped":
        problem = replace(problem, params=torch.compile(problem.params, backend="aot_eager"))
    elif how == "in place":
        problem.params.compile(backend="aot_eager")
    else:
        problem = replace(problem, inner=torch.compile(problem.inner, backend="aot_eager"))
    for solver in ("cg", "unrolled"):
        assert relative_error(bilevel.hypergradient(problem, solver).grad, expected) < 1e-6
