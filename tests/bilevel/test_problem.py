"""What a problem accepts, and how it refuses the rest."""

import collections
import itertools
import random
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import bilevel
from tests import problems
from tests.problems import quadratic, randn, relative_error, sgd, vector

Q = quadratic()


def counting(loss, calls):
    return lambda *arguments: (calls.append(arguments), loss(*arguments))[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hyper": {}}, "hyper is empty"),
        ({"hyper": nn.Linear(1, 1).requires_grad_(False)}, "hyper is empty"),
        ({"hyper": torch.tensor([1, 1])}, "hyper has dtype torch.int64"),
        ({"hyper": {"decay": 0.1}}, "hyper.decay is of type float"),
        ({"params": nn.Linear(1, 1).parameters()}, "params is of type generator"),
        ({"params": nn.LazyLinear(1)}, "lazy"),
        ({"inner": None}, "inner must be a function"),
        ({"inner_steps": -1}, "inner_steps must be a whole number"),
        ({"inner_steps": 2.5}, "inner_steps must be a whole number"),
        ({"inner_data": randn(3, 2)}, r"inner_data=\[batch\]"),
        ({"inner_data": (randn(3, 2), randn(3))}, r"inner_data=\[batch\]"),
        ({"inner_optimizer": "adm"}, "Did you mean 'adam'"),
        ({"inner_optimizer": torch.optim.Adam}, "a name, a mapping"),
        ({"inner_optimizer": {"name": "sgd", "lr": vector(1).requires_grad_()}}, "inner_lr"),
        ({"inner_kind": "fixedpoint"}, "Did you mean 'fixed_point'"),
        ({"guards": "off"}, "guards must be True or False"),
    ],
)
def test_mistakes_that_show_at_once(changes, message):
    with pytest.raises(bilevel.BilevelError, match=message):
        quadratic(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inner": lambda w, h: w * h}, r"inner loss returned shape \(2,\).*mean"),
        ({"outer": lambda w, h: w * h}, r"outer loss returned shape \(2,\)"),
        ({"outer": lambda w, h: (w @ w).item()}, "outer loss returned float"),
        ({"outer": lambda w, h, batch: w @ w}, r"must take \(params, hyper\)"),
        ({"outer_data": [1]}, r"must take \(params, hyper, batch\)"),
        ({"outer": None}, "Only bilevel.solve"),
        ({"outer_data": []}, "outer_data is empty"),
        ({"outer_data": DataLoader([1], batch_size=2, drop_last=True)}, "outer_data is empty"),
        ({"inner": lambda w, h: (w - 1) @ w}, "used by neither loss"),
        ({"inner": lambda w, h: Q.inner(w, Q.hyper)}, "used by neither loss"),
        ({"inner": lambda w, h: Q.inner(Q.params, h)}, "does not depend on params"),
    ],
)
def test_mistakes_that_show_before_any_long_work(changes, message):
    calls = []
    problem = quadratic(**sgd(0.01, 100_000), **changes)
    with pytest.raises(bilevel.ProblemError, match=message):
        bilevel.hypergradient(replace(problem, inner=counting(problem.inner, calls)), "cg")
    assert len(calls) <= 2


def test_a_loss_may_return_metrics():
    problem = quadratic(
        inner=lambda w, h: (Q.inner(w, h)[None], {"ignored": 1}),
        outer=lambda w, h: (Q.outer(w, h), {"first": w[0], "constant": 2}),
    )
    step = bilevel.hypergradient(problem)
    assert step.metrics == {"first": pytest.approx(1), "constant": 2}
    assert relative_error(step.grad, vector(1, 0.01)) < 1e-9


def test_nested_containers_keep_their_shape():
    Pair = collections.namedtuple("Pair", "left right")
    zero, one = vector(0), vector(1)

    def join(tree):
        return torch.cat([tree["b"][0].left, tree["b"][0].right])

    problem = bilevel.Problem(
        inner=lambda p, h: Q.inner(torch.cat(p[:2]), join(h)),
        outer=lambda p, h: Q.outer(torch.cat(p[:2]), None),
        params=(zero, zero, torch.tensor(7)),
        hyper={"b": [Pair(one, one)], "a": one},
    )
    step = bilevel.hypergradient(problem)
    torch.testing.assert_close(step.grad, {"b": [Pair(one, one / 100)], "a": zero})
    torch.testing.assert_close(step.params, (one, one / 10, torch.tensor(7)))
    assert isinstance(step.grad["b"][0], Pair)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("solver", ["cg", "unrolled"])
def test_the_callers_grad_mode_does_not_matter(mode, solver):
    with mode():
        step = bilevel.hypergradient(quadratic((1, 2)), solver)
        result = bilevel.optimize(quadratic((1, 2)), solver, 2)
    assert relative_error(step.grad, vector(1, 0.25)) < 1e-9
    assert torch.equal(result.hyper, bilevel.optimize(quadratic((1, 2)), solver, 2).hyper)


@pytest.mark.parametrize("solver", bilevel.registered_solvers())
def test_inputs_and_global_state_are_left_as_found(solver):
    def snapshot():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[2], random.getstate()
        return generators, torch.get_num_threads(), torch.backends.cuda.flash_sdp_enabled()

    problem, before = quadratic((1, 2), hyper=vector(1, 1).requires_grad_()), snapshot()
    bilevel.hypergradient(problem, solver)
    bilevel.optimize(problem, solver, 2, seed=1)
    assert snapshot() == before
    assert (problem.params.tolist(), problem.params.requires_grad) == ([0, 0], False)
    assert (problem.hyper.tolist(), problem.hyper.grad) == ([1, 1], None)


def shifted(w, hyper, batch):
    return (w - hyper - batch).square().sum()


@pytest.mark.parametrize("make", [list, lambda batches: DataLoader(batches, batch_size=None)])
def test_lists_and_loaders_start_again(make):
    calls = []
    problem = quadratic(inner=counting(shifted, calls), inner_data=make([1, 2, 3]), **sgd(0.1, 7))
    bilevel.hypergradient(problem, "unrolled")
    assert [call[2] for call in calls[:7]] == [1, 2, 3, 1, 2, 3, 1]


def test_a_generator_that_runs_dry():
    problem = quadratic(inner=shifted, inner_data=iter(range(12)), **sgd(0.1, 12))
    assert bilevel.hypergradient(problem, "cg").report.inner_steps == 12
    with pytest.raises(bilevel.ProblemError, match="inner_data ran dry"):
        bilevel.hypergradient(problem, "cg")


@pytest.mark.parametrize("solver", ["cg", "unrolled"])
def test_a_data_function_gets_the_current_detached_params(solver):
    inner_seen, outer_seen = [], []
    problem = quadratic(
        inner=lambda w, h, batch: Q.inner(w, h),
        outer=lambda w, h, batch: Q.outer(w, h),
        inner_data=inner_seen.append,
        outer_data=outer_seen.append,
        **sgd(0.05, 12),
    )
    step = bilevel.hypergradient(problem, solver)
    assert len(inner_seen) == 12
    assert inner_seen[1].tolist() == [0.05, 0.05]
    assert [seen.tolist() for seen in outer_seen] == [step.params.tolist()]
    assert not any(seen.requires_grad for seen in inner_seen + outer_seen)


@pytest.mark.parametrize("solver", ["cg", "unrolled"])
def test_without_an_optimizer_a_whole_pass_of_uneven_batches_is_one_loss(solver):
    x = randn(10, 2)
    whole = quadratic(inner=lambda w, h, x: (x @ w - x.sin() @ h).square().mean(), inner_data=[x])
    step = bilevel.hypergradient(replace(whole, inner_data=DataLoader(x, batch_size=4)), solver)
    on_one = replace(whole, inner=lambda w, h: whole.inner(w, h, x), inner_data=None)
    assert relative_error(step.grad, problems.dense_oracle(on_one, step.params)) < 1e-6


def test_curvature_data_is_what_an_implicit_solver_linearises_on():
    problem = quadratic(
        inner=lambda w, h, stiffness: stiffness * w @ w / 2 - h @ w,
        inner_data=itertools.repeat(1.0),
        curvature_data=[4.0],
        **sgd(1.0, 1),
    )
    assert bilevel.hypergradient(problem, "cg").grad.tolist() == pytest.approx([0.25, 0.25])


def solve_in_place(params, hyper):
    params.copy_(hyper / vector(1, 10))


@pytest.mark.parametrize("optimizer", ["lbfgs", solve_in_place, lambda p, h: h / vector(1, 10)])
def test_implicit_solvers_take_other_inner_optimizers(optimizer):
    step = bilevel.hypergradient(quadratic(inner_optimizer=optimizer), "cg")
    assert relative_error(step.grad, vector(1, 0.01)) < 1e-9


def test_an_implicit_solver_keeps_no_graph_of_the_inner_steps():
    activations, most_alive = weakref.WeakValueDictionary(), [0]

    def inner(w, hyper):
        activation = w.exp()
        activations[id(activation)] = activation
        most_alive[0] = max(most_alive[0], len(activations))
        return (activation * activation).sum() - hyper @ w

    assert bilevel.hypergradient(quadratic(inner=inner, **sgd(0.1, 1000)), "cg").report.converged
    assert most_alive[0] <= 2


def test_a_diverging_inner_solve_raises():
    with pytest.raises(bilevel.NonFiniteError, match="inner learning rate"):
        bilevel.hypergradient(quadratic(**sgd(10, 1000)), "cg")


def test_to_moves_params_hyper_and_batches():
    moved = quadratic(inner=lambda w, h, batch: batch["x"], params=nn.Linear(1, 1)).to("meta")
    assert moved.params.weight.is_meta
    assert moved.hyper.is_meta
    assert moved.inner(None, None, {"x": vector(1)}).is_meta


def test_a_layer_that_is_reached_past_the_arguments_is_named():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1)).double()
    problem = quadratic(
        inner=lambda given, h: given[1](model[0](h)).square().sum(),
        outer=lambda given, h: given(h).sum(),
        params=model,
    )
    with pytest.raises(bilevel.ProblemError, match=r"original params\.0\.weight"):
        bilevel.hypergradient(problem)


def test_the_report_names_a_part_of_hyper_that_gets_no_gradient():
    problem = quadratic(inner=lambda w, h: Q.inner(w, h["a"]), hyper={"a": Q.hyper, "b": Q.hyper})
    assert "No gradient reaches hyper.b" in bilevel.hypergradient(problem).report.message


def test_a_call_inside_vmap_points_to_tasks():
    with pytest.raises(bilevel.ProblemError, match="tasks=N"):
        torch.func.vmap(lambda h: bilevel.hypergradient(quadratic(hyper=h)).grad)(randn(3, 2))
