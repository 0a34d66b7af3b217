"""Models whose hypergradient is that of a plain training loop, or else comes with a warning."""

import functools
import random
import re
import types
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import bilevel
from bilevel.guards import examination
from bilevel.losses import check_cache as verdicts
from tests.problems import differences, randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

SOLVERS = sorted(bilevel.registered_solvers())
UNROLLING = [name for name in SOLVERS if bilevel.registered_solvers()[name].takes_inner_steps]
UNROLLING += [{"name": "unrolled", "checkpoint": True}]
TRAIN, HELD_OUT = randn(3, 6, 4), randn(3, 6, 4, seed=1)
"""Three tasks."""
MASK = vector(1, 0, 1, 0)


@pytest.fixture(autouse=True)
def _no_earlier_verdicts():
    verdicts._verdicts.cache_clear()


class Layer(nn.Module):
    """A function of the layer itself and its input, which has the given parts."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_buffer = torch.is_tensor(part) and not isinstance(part, nn.Parameter)
            (self.register_buffer if is_buffer else self.__setattr__)(name, part)

    def forward(self, x):
        return self.function(self, x)


def around(*layers):
    return nn.Sequential(nn.Linear(4, 4), nn.Tanh(), *layers, nn.Linear(4, 1))


def error(model, x):
    return (model(x).tanh() - x[:, :1].sin()).square().mean()


def in_eval_mode(model, x):
    return error(model.eval(), x)


def with_gradient_penalty(model, x):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(model(x).sin().sum(), x, create_graph=True)
    return error(model, x) + 0.1 * slope.square().mean()


@dataclass
class Case:
    make: object
    inner: object = error
    outer: object = error

    def model(self, dtype=torch.float64):
        torch.manual_seed(1)
        return self.make().to(dtype)

    def problem(self, tasks=None, dtype=torch.float64):
        train, held_out = ((x if tasks else x[0]).to(dtype) for x in (TRAIN, HELD_OUT))
        return bilevel.Problem(
            lambda model, hyper, x: hyper.exp() * self.inner(model, x),
            lambda model, hyper, x: self.outer(model, x),
            self.model(dtype),
            torch.tensor(0.0, dtype=dtype),
            [train],
            [held_out],
            tasks=tasks,
            **sgd(0.2, 3, weight_decay=0.1),
        )

    def expected(self, tasks=None):
        def outer_loss(hyper, task):
            model = self.model()
            optimizer = torch.optim.SGD(model.parameters(), 0.2, weight_decay=0.1)
            for _ in range(3):
                optimizer.zero_grad()
                (hyper.exp() * self.inner(model, TRAIN[task])).backward()
                optimizer.step()
            return self.outer(model, HELD_OUT[task]).item()

        count, start = tasks or 1, torch.tensor(0.0).double()
        return differences(lambda h: sum(outer_loss(h, t) for t in range(count)) / count, start)


def hooked(hook, register="register_hook"):
    def make():
        model = around()
        getattr(model[0].weight, register)(hook)
        return model

    return make


def with_module_hook(hook, register="register_full_backward_hook"):
    layer = nn.Linear(4, 4)
    getattr(layer, register)(hook)
    return around(layer)


def attend(self, x):
    heads = self.linear(x)[None, None]
    return F.scaled_dot_product_attention(heads, heads, heads)[0, 0]


def attention():
    return Layer(attend, linear=nn.Linear(4, 4))


def recomputed(*layers, reentrant=False):
    run = functools.partial(checkpoint, use_reentrant=reentrant)
    return Layer(lambda self, x: self.run(self.part, x), run=run, part=nn.Sequential(*layers))


def backward_of(forward, backward):
    class Custom(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return forward(x)

        @staticmethod
        def backward(ctx, cotangent):
            return backward(cotangent, *ctx.saved_tensors)

    return Layer(lambda self, x: Custom.apply(x))


def own_sine():
    return backward_of(torch.sin, lambda cotangent, x: cotangent * x.cos())


def graph(convert):
    adjacency = convert(torch.eye(6).roll(1, 0).double())
    return around(Layer(lambda self, x: x + self.adjacency @ x, adjacency=adjacency))


def looked_up(**options):
    def look_up(self, x):
        return x + self.table((x.detach() * 1e-9 + TRAIN[0].to(x))[:, 0].argsort() % 3)

    return around(Layer(look_up, table=nn.Embedding(3, 4, **options)))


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
@pytest.mark.parametrize("tasks", [None, 3])
@pytest.mark.parametrize("name", RIGHT)
def test_right_and_silent(name, tasks):
    case = RIGHT[name]
    expected = case.expected(tasks)
    for solver in UNROLLING:
        found = bilevel.hypergradient(case.problem(tasks), solver).grad
        assert relative_error(found, expected) < 1e-6, solver


def on_activations(self, x):
    x = x.clone()
    x.register_hook(lambda grad: grad / 2)
    return x


def averaging(self, x):
    with torch.no_grad():
        self.mean.lerp_(x.mean(0), 0.5)
    return x - self.mean


def counting(self, x):
    self.calls += 1
    return x / self.calls


def writing(write):
    def forward(self, x):
        write(self.gain)
        return x * self.gain

    return around(Layer(forward, gain=nn.Parameter(torch.full((4,), 2.0))))


def averaging_outside_buffers():
    state = types.SimpleNamespace(mean=0.0)

    def forward(self, x):
        state.mean = (state.mean + x.detach().mean()) / 2
        return x - state.mean

    return around(Layer(forward))


def reversal():
    return around(backward_of(torch.clone, lambda cotangent, x: -cotangent))


def spectral():
    return around(parametrizations.spectral_norm(nn.Linear(4, 4)))


LOUD = {
    "the backward of Custom": Case(reversal),
    "outer loss differs.*the backward of Custom": Case(
        around, outer=lambda model, x: error(nn.Sequential(model, reversal()[2]), x)
    ),
    r"the hook at test_kinds\.py": Case(lambda: around(Layer(on_activations))),
    r"the backward hook of params\.2": Case(lambda: with_module_hook(lambda _, g, __: (g[0] / 2,))),
    r"the detached value at test_kinds\.py": Case(
        lambda: around(Layer(lambda _, x: x + ((4 * x).round() / 4 - x).detach()))
    ),
    r"the item\(\) at": Case(lambda: around(Layer(lambda _, x: x / x.norm().item()))),
    "scale_grad_by_freq": Case(lambda: looked_up(scale_grad_by_freq=True)),
    "a hook on params": Case(hooked(lambda grad: grad / grad.norm().item())),
    "post-accumulate": Case(hooked(lambda p: None, "register_post_accumulate_grad_hook")),
    r"buffer.*weight\.0\._u": Case(spectral),
    r"buffer.*params\.2\.weight_u": Case(lambda: around(nn.utils.spectral_norm(nn.Linear(4, 4)))),
    r"inner loss depends on a buffer.*2\.mean": Case(
        lambda: around(Layer(averaging, mean=torch.zeros(4)))
    ),
    "outer loss depends on a buffer.*running_mean": Case(
        lambda: around(nn.BatchNorm1d(4)), outer=in_eval_mode
    ),
    r"sets params\.2\.calls": Case(lambda: around(Layer(counting, calls=0))),
    "another value each time": Case(averaging_outside_buffers),
    r"writes to params\.2\.table\.weight in Embedding": Case(lambda: looked_up(max_norm=0.5)),
    r"writes to params\.2\.gain at": Case(lambda: writing(lambda p: p.data.clamp_(max=1))),
    r"writes to params\.2\.gain": Case(lambda: writing(lambda p: setattr(p, "data", p.data / 2))),
    "writes to.*parametrize": Case(lambda: writing(torch.no_grad()(lambda p: p.mul_(0.9)))),
}


def said(problem, solver="unrolled"):
    """All warnings, or the error."""
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.simplefilter("always", bilevel.BilevelWarning)
        try:
            bilevel.hypergradient(problem, solver)
        except bilevel.BilevelError as refusal:
            return [str(refusal)]
    return [str(warning.message) for warning in caught]


def assert_says(pattern, messages):
    assert len(messages) == 1, messages
    assert re.search(pattern, messages[0]), messages


@pytest.mark.parametrize(("tasks", "dtype"), [(None, torch.float32), (3, torch.float64)])
@pytest.mark.parametrize("pattern", LOUD)
def test_one_message_names_the_cause(pattern, tasks, dtype):
    assert_says(pattern, said(LOUD[pattern].problem(tasks, dtype)))


@pytest.mark.parametrize("solver", ["unrolled", "cg"])
@pytest.mark.parametrize(
    "outer",
    [
        torch.no_grad()(error),
        lambda model, x: x.new_tensor(error(model, x).item()),
        lambda model, x: (model(x) > 0).double().mean(),
    ],
)
def test_an_outer_loss_without_a_graph_is_loud(outer, solver):
    messages = said(Case(around, outer=outer).problem(), budgeted(solver))
    assert any("outer loss has no gradient by params" in message for message in messages)


def test_an_outer_loss_that_leaves_params_alone_is_not():
    assert said(Case(around, outer=lambda model, x: x.sum().to(model[0].weight)).problem()) == []


def test_a_newcomers_mistakes_are_named():
    def calls_backward(model, x):
        (loss := error(model, x)).backward()
        return loss

    assert_says("without calling backward", said(Case(around, inner=calls_backward).problem()))
    assert_says("without calling backward", said(Case(around, outer=calls_backward).problem()))
    assert_says("one argument", said(replace(Case(around).problem(), inner_data=lambda: TRAIN)))


def test_trying_a_loss_before_a_long_solve_takes_no_draw():
    problem = Case(around, inner=lambda model, x: error(model, x * np.random.rand())).problem()
    np.random.seed(0)
    bilevel.hypergradient(replace(problem, inner_steps=12), "unrolled")
    assert np.random.rand() == np.random.RandomState(0).rand(13)[-1]


def with_original(case, use, tasks=None):
    problem = case.problem(tasks)
    return replace(
        problem, inner=lambda model, h, x: problem.inner(model, h, x) + use(problem.params, x)
    )


@pytest.mark.parametrize("tasks", [None, 3])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_guards_hold_under_every_solver(solver, tasks):
    decayed = with_original(Case(around), lambda model, x: model[0].weight.square().sum(), tasks)
    for word, problem in {
        "original params.0.weight": decayed,
        "the backward of Custom": Case(reversal).problem(tasks),
        "depends on a buffer": Case(spectral).problem(tasks),
    }.items():
        assert any(word in message for message in said(problem, budgeted(solver))), word


def budgeted(solver):
    has_budget = "max_iter" in bilevel.registered_solvers()[solver].model_fields
    return {"name": solver} | ({"max_iter": 2} if has_budget else {})


@pytest.mark.parametrize("steps", [0, 1, 12])
def test_a_captured_method_is_loud_at_any_number_of_steps(steps):
    problem = Case(around).problem()
    forward = problem.params.forward
    problem = replace(problem, outer=lambda m, h, x: error(m, x) + h + forward(x).mean())
    assert any(
        "outer loss uses the original" in m for m in said(replace(problem, inner_steps=steps))
    )


def test_so_is_the_original_hyper_in_a_rate():
    problem = Case(around).problem()
    hyper = problem.hyper.requires_grad_()
    assert_says(
        "inner_lr uses the original hyper",
        said(replace(problem, inner_lr=lambda h, _: 0.1 + hyper)),
    )


def anchored(hook, **changes):
    params = vector(0, 0, 0, 0).requires_grad_()
    params.register_hook(hook)
    problem = bilevel.Problem(
        lambda w, hyper: (w - hyper).square().sum() / 2,
        lambda w, hyper: w.sum(),
        params,
        vector(1, 2, 3, 4),
        **sgd(0.5, 40),
    )
    return replace(problem, **changes)


def test_an_implicit_solver_is_loud_of_a_hook_only_if_it_moves_the_solution():
    clipped = bilevel.hypergradient(anchored(lambda grad: grad.clamp(-1, 1)), "cg")
    assert relative_error(clipped.grad, vector(1, 1, 1, 1)) < 1e-6
    assert_says("hook changes.*that cg differentiates", said(anchored(MASK.mul), "cg"))
    assert_says("does not apply hooks", said(anchored(MASK.mul, inner_optimizer="lbfgs"), "cg"))


@pytest.mark.parametrize("solver", UNROLLING)
def test_a_hook_sees_each_accumulated_batch_and_repeats_its_noise(solver):
    def hook(grad):
        return (grad * torch.rand_like(grad)).tanh()

    def outer_loss(hyper):
        torch.manual_seed(0)
        w = vector(0, 0, 0, 0)
        for _ in range(4):
            w = w - 0.5 * (hook((w - hyper) / 2) + hook((w - hyper) / 2))
        return w.sum()

    recipe = bilevel.Recipe({"name": "sgd", "lr": 0.5}, accumulate=2)
    problem = anchored(hook, inner_optimizer=recipe, inner_steps=4)
    found = bilevel.hypergradient(problem, solver).grad
    assert relative_error(found, differences(outer_loss, problem.hyper)) < 1e-6


@pytest.mark.parametrize("draw", [np.random.rand, random.random])
def test_recomputed_steps_repeat_the_draws_of_numpy_and_python(draw):
    def seeded():
        np.random.seed(0), random.seed(0)
        return around(attention())

    case = Case(seeded, lambda model, x: error(model, x * draw()))
    expected = case.expected()
    for solver in UNROLLING:
        assert relative_error(bilevel.hypergradient(case.problem(), solver).grad, expected) < 1e-6


def test_and_those_of_a_layers_own_generator():
    def noisy(self, x):
        return x * torch.rand(x.shape, generator=self.generator)

    case = Case(lambda: around(Layer(noisy, generator=torch.Generator().manual_seed(0))))
    expected = case.expected()
    for solver in UNROLLING:
        assert relative_error(bilevel.hypergradient(case.problem(), solver).grad, expected) < 1e-6


def in_some_steps(loss, other, steps):
    problem = Case(around).problem()
    return replace(
        problem,
        inner=lambda model, hyper, step: (
            hyper.exp() * (other(model, problem.params) if step in steps else loss(model, TRAIN[0]))
        ),
        inner_data=range(70),
    )


LATER = {
    "the backward of Custom": lambda model, _: error(nn.Sequential(model, reversal()[2]), TRAIN[0]),
    "the original params.0.weight": lambda model, original: (
        error(original, TRAIN[0]) * error(model, TRAIN[0])
    ),
}


@pytest.mark.parametrize("pattern", LATER)
def test_a_fault_that_shows_only_in_a_later_step(pattern):
    for solver in UNROLLING:
        assert_says(pattern, said(in_some_steps(error, LATER[pattern], [2]), solver))
    after_warm_up = replace(in_some_steps(error, LATER[pattern], range(40, 70)), inner_steps=33)
    trainer = bilevel.Trainer(after_warm_up, "identity")
    trainer.step()
    with pytest.warns(bilevel.BilevelWarning, match=pattern):
        trainer.step()


def test_a_buffer_that_follows_params_only_now_and_then():
    def sometimes(self, x):
        self.calls += 1
        return averaging(self, x) if self.calls == 3 else x - self.mean

    case = Case(lambda: around(Layer(sometimes, calls=torch.tensor(0), mean=torch.zeros(4))))
    assert_says("buffer.*mean", said(case.problem()))


@pytest.mark.parametrize("solver", [*UNROLLING, "cg"])
def test_a_loss_that_freezes_a_layer_is_refused(solver):
    def freezing(model, x):
        model[0].requires_grad_(False)
        return error(model, x)

    assert_says("sets requires_grad", said(Case(around, freezing).problem(), solver))


def test_a_hook_on_hyper_is_applied_once():
    hyper = vector(1, 2, 3, 4).requires_grad_()
    hyper.register_hook(lambda grad: 3 * MASK * grad)
    problem = anchored(lambda grad: None, hyper=hyper)
    bilevel.solve(problem, "cg").sum().backward()
    moved = hyper - bilevel.optimize(problem, "cg", 1, {"name": "sgd", "lr": 1}).hyper
    for found in (hyper.grad, moved.detach(), bilevel.hypergradient(problem, "cg").grad):
        assert relative_error(found, 3 * MASK) < 1e-6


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


def test_one_step_does_not_need_the_derivative_that_a_detach_spoils():
    case = Case(around, lambda model, x: error(model, x) * error(model, x).detach())
    assert said(replace(case.problem(), inner_steps=1)) == []
    assert_says("the detached value", said(case.problem()))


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


def test_a_loss_too_large_to_test_is_loud_only_if_it_is_suspect(monkeypatch):
    monkeypatch.setattr(examination, "ALWAYS_COMPARED", 10)
    assert_says("differs from finite differences", said(Case(reversal).problem()))
    hard = Case(lambda: around(Layer(lambda _, x: F.gumbel_softmax(x, hard=True))))
    assert_says("differs from finite differences", said(hard.problem()))
    monkeypatch.setattr(examination, "MOST_COMPARED", 10)
    logging = Layer(lambda _, x: [x.detach().sum().item(), x.sum().item(), x][-1])
    assert said(Case(lambda: around(logging)).problem()) == []
    assert_says("could not be tested.*item", said(LOUD[r"the item\(\) at"].problem()))
    assert_says("could not be tested.*Custom", said(RIGHT["a backward of one's own"].problem()))


def test_the_guards_run_once_also_when_the_problem_is_rebuilt(monkeypatch):
    made, probe = [], examination.Probe
    monkeypatch.setattr(examination, "Probe", lambda *args: made.append(1) or probe(*args))
    case = Case(around)
    bilevel.optimize(case.problem(), "unrolled", 2)
    assert len(made) == 2
    step = bilevel.hypergradient(case.problem(), "unrolled")
    bilevel.hypergradient(replace(case.problem(), params=step.params), "unrolled")
    assert len(made) == 2


def test_a_loop_of_like_problems_hides_no_fault():
    def anchored_to(other):
        problem = Case(around).problem()
        anchor = other or problem.params
        return replace(problem, inner=lambda m, h, x: problem.inner(m, h, x) * error(anchor, x))

    faulty = Case(reversal).problem()
    for _ in range(5):
        assert said(anchored_to(Case(around).model())) == []
        said(faulty, "finite_difference")
    assert_says("uses the original", said(anchored_to(None)))
    for _ in range(2):
        assert_says("inner loss differs.*Custom", said(faulty))


def test_a_problem_that_differs_in_one_number_is_examined_anew():
    def scaled(by):
        return Case(lambda: around(backward_of(torch.clone, lambda g, x: by * g))).problem()

    assert said(scaled(1.0)) == []
    assert_says("Custom", said(scaled(0.5)))


def test_the_guards_take_no_random_number():
    own = torch.Generator()

    def noisy(model, x):
        return error(model, F.dropout(x, 0.2) + torch.rand(x.shape, generator=own))

    def run():
        problem = Case(around, noisy).problem()
        own.manual_seed(0)
        return bilevel.optimize(problem, "unrolled", 2, seed=0).history, own.get_state().tolist()

    assert run() == run()  # the second has the first one's verdicts


def test_a_warning_made_an_error_leaves_the_trainer_and_the_model_as_they_were():
    problem = LOUD[r"writes to params\.2\.gain at"].problem()
    trainer = bilevel.Trainer(problem, "identity")
    for _ in range(2):
        with pytest.raises(bilevel.BilevelWarning, match="writes to"):
            trainer.step()
    assert trainer.history == []
    assert trainer.params[2].gain.tolist() == problem.params[2].gain.tolist() == [2.0] * 4


def test_check_and_solve_pass_the_finding_on():
    problem = Case(spectral).problem()
    assert "buffer" in bilevel.check(problem, "unrolled", directions=1).findings["model"]
    problem.hyper.requires_grad_()
    with pytest.warns(bilevel.BilevelWarning, match="buffer"):
        error(bilevel.solve(problem, "unrolled"), HELD_OUT[0]).backward()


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
    first.step(), plain.step()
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
