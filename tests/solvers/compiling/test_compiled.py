"""`compile` gives the eager gradient and report, notices changes, and says when it falls back."""

import dataclasses
import warnings
from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import bilevel
from solvers.compiling import compiler
from solvers.compiling.native import libraries
from tests.problems import quadratic, randn, relative_error, sgd, vector

pytestmark = pytest.mark.filterwarnings("error::bilevel.BilevelWarning")

Q = quadratic()


@pytest.fixture(autouse=True)
def _no_programs(monkeypatch):
    monkeypatch.setattr(compiler, "_programs", {})
    monkeypatch.setattr(compiler, "_variants", Counter())


@pytest.fixture(autouse=True)
def _quick_builds(monkeypatch, request):
    """Optimising takes most of gcc's time. One test here and all of test_native.py still do it."""

    def load(source, *flags, real=libraries.load, **options):
        is_program = "-ffp-contract=off" in flags  # the matrix product is shared with other tests
        return real(source, *flags, *["-O0"] * is_program, **options)

    if request.function is not test_one_compilation_serves_every_step_and_any_data:
        monkeypatch.setattr(libraries, "load", load)


def assert_same_report(found, expected):
    for key, value in dataclasses.asdict(expected).items():
        if not key.endswith("seconds") and key != "message":
            wanted = pytest.approx(value, rel=1e-5, abs=1e-9) if type(value) is float else value
            assert getattr(found, key) == wanted, key


def assert_same_as_eager(problem, name="cg", mode=True, **settings):
    found, expected = [], []
    for steps, compile in ((found, mode), (expected, False)):
        torch.default_generator.manual_seed(0)
        steps.append(bilevel.hypergradient(problem, {"name": name, "compile": compile, **settings}))
    torch.testing.assert_close(found[0].grad, expected[0].grad, rtol=1e-7, atol=1e-11)
    assert_same_report(found[0].report, expected[0].report)
    return found[0]


def assert_same_run(problem, name, mode=True, steps=3, **settings):
    found, expected = (
        bilevel.Trainer(problem, {"name": name, "compile": compile, **settings}, seed=0)
        for compile in (mode, False)
    )
    for _ in range(steps):
        ours, theirs = found.step(), expected.step()
        assert_same_report(ours.report, theirs.report)
        assert ours.metrics == pytest.approx(theirs.metrics)
    torch.testing.assert_close(found.hyper, expected.hyper, rtol=1e-7, atol=1e-10)
    states = (trainer.state_dict() for trainer in (found, expected))
    assert torch.equal(*(state["random"]["torch"][0] for state in states))
    return found, expected


def regression(calls=None, **changes):
    def error(w, batch):
        return (batch["x"] @ w - batch["y"]).square().mean()

    def inner(w, hyper, batch):
        (calls if calls is not None else []).append("inner")
        return error(w, batch) + (hyper.exp() * w * w).sum()

    def outer(w, hyper, batch):
        (calls if calls is not None else []).append("outer")
        return error(w, batch), {"size": w.detach().abs().sum(), "rows": len(batch["y"])}

    data = [{"x": randn(6, 3, seed=s), "y": randn(6, seed=s + 9)} for s in range(5)]
    parts = {"inner_data": data[:3], "outer_data": data[3:], **sgd(0.1, 3), **changes}
    return bilevel.Problem(inner, outer, randn(3), vector(-1, -2, 0), **parts)


@pytest.mark.parametrize("name", ["cg", "neumann", "unrolled"])
def test_the_closed_form_is_met(name):
    found = assert_same_as_eager(Q, name)
    assert relative_error(found.grad, vector(1, 0.01)) < 1e-7


def test_one_compilation_serves_every_step_and_any_data():
    captured = {"x": randn(12, 3)}
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Linear(4, 2))
    model[2].unused = nn.Linear(1, 1)

    def inner(model, hyper, labels):
        decay = hyper["decay"].exp() * model[0].weight.square().sum()
        return F.cross_entropy(model(captured["x"]), labels) + decay

    problem = bilevel.Problem(
        inner=inner,
        outer=lambda model, hyper: model(randn(5, 3)).square().mean() + hyper["direct"],
        params=model.double(),
        hyper={"decay": vector(0)[0], "direct": vector(0)[0]},
        inner_data=[torch.arange(12) % 2, torch.arange(12) // 6],
        **sgd(0.05, 3, weight_decay=10.0),
    )
    assert_same_as_eager(problem)
    captured["x"] = randn(3, 12, seed=1).T
    assert_same_as_eager(problem)
    captured["x"].mul_(2)
    found, expected = assert_same_run(problem, "cg")
    torch.testing.assert_close(found.params.state_dict(), expected.params.state_dict())
    assert len(compiler._programs) == 1


def test_changed_shapes_numbers_and_branches_are_noticed():
    captured = {"x": randn(4, 2), "scale": 1.0}

    def inner(w, hyper):
        features = captured["x"] if w[0] < 0.15 else captured["x"].cos()
        return captured["scale"] * (features @ w).square().mean() - hyper @ w

    problem = quadratic(inner=inner, params=vector(0, 0), **sgd(0.1, 8))
    for change in ({}, {"x": randn(7, 2)}, {"scale": 2.0}):
        captured |= change
        assert assert_same_as_eager(problem, "identity").params[0] > 0.15
    assert len(compiler._programs) == 6


@pytest.mark.parametrize("name", ["amigo", "soba", "saba", "unrolled", "auto"])
def test_a_static_loss_runs_only_at_first_and_still_sees_each_batch(name):
    calls = []
    found, _ = assert_same_run(regression(calls), name, "static")
    calls.clear()
    found.step()
    assert calls == []


def test_a_static_trace_covers_a_batch_that_is_also_captured_and_one_of_another_shape():
    data = [(x, x) if seed == 0 else (x, -x) for seed in range(3) for x in [randn(3, seed=seed)]]

    def inner(w, hyper, batch):
        return (w * hyper - batch[0]).square().sum() + w @ data[0][0] + w.sum() * batch[1].sum()

    data.append((randn(3), randn(5)))
    assert_same_run(replace(regression(), inner=inner, inner_data=data), "unrolled", "static")


def test_static_is_ignored_for_a_loss_that_reads_values_draws_or_updates_buffers():
    def noisy(w, hyper, batch):
        return regression().inner(w + torch.randn_like(w), hyper, batch)

    def reading(w, hyper, batch):
        return regression().inner(w, hyper, batch) * torch.tensor(1 + w[0].item() ** 2).double()

    for inner in (noisy, reading):
        assert_same_run(replace(regression(), inner=inner), "identity", "static")

    def fit(model, hyper, batch):
        return (model(batch["x"]) - hyper - 0.5).square().mean()

    problem = replace(regression(), inner=fit, outer=fit, params=nn.BatchNorm1d(3).double())
    found, expected = assert_same_run(problem, "identity", "static")
    torch.testing.assert_close(found.params.state_dict(), expected.params.state_dict())


def test_a_second_call_of_a_static_loss_shuffles_as_the_first_did():
    base = regression()
    loaders = {
        name: torch.utils.data.DataLoader(getattr(base, name), batch_size=None, shuffle=True)
        for name in ("inner_data", "outer_data")
    }
    problem = replace(base, inner_steps=11, **loaders)
    first, second = (assert_same_as_eager(problem, "unrolled", "static") for _ in range(2))
    assert torch.equal(first.grad, second.grad)


@pytest.mark.parametrize(("mode", "settings"), [("static", {}), (True, {"truncate": 20})])
def test_many_steps_on_one_batch_go_in_strides_and_end_where_eager_ones_do(mode, settings):
    problem = quadratic(inner_optimizer={"name": "adam", "lr": 0.05}, inner_steps=43)
    assert assert_same_as_eager(problem, "unrolled", mode, **settings).report.inner_steps == 43
    ((_, programs),) = (pair for pair in compiler._programs.values() if len(pair[1]) > 1)
    assert "8), " in repr(list(programs))


def test_fit_inner_is_compiled_before_any_outer_step():
    calls = []
    bilevel.Trainer(regression(calls), {"name": "cg", "compile": "static"}).fit_inner(9)
    assert calls == ["inner"]


def test_the_outer_update_with_a_schedule_clipping_and_a_part_without_gradient():
    base, hyper = regression(), [nn.Parameter(vector(-1, -2, 0)), nn.Parameter(vector(1, 2))]
    problem = replace(base, inner=lambda w, h, batch: base.inner(w, h[0], batch), hyper=hyper)
    optimizer = torch.optim.AdamW(hyper, 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 4)
    recipe = bilevel.Recipe(optimizer, scheduler=schedule, clip_grad_norm=0.01)
    found, expected = (
        bilevel.optimize(problem, {"name": "identity", "compile": mode}, 4, recipe).hyper
        for mode in (True, False)
    )
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=0)
    assert torch.equal(found[1], hyper[1])


@pytest.mark.parametrize("name", ["soba", "amigo"])
def test_a_linear_solve_that_diverges_says_so_as_in_eager_mode(name):
    with pytest.warns(bilevel.BilevelWarning, match="v diverged"):
        found, _ = assert_same_run(regression(), name, "static", step=5.0)
    assert found.history[-1].report.status == "diverged"


def test_a_recipe_with_groups_a_schedule_clipping_and_a_learned_rate():
    params = [nn.Parameter(randn(3, seed=seed)) for seed in range(3)]
    optimizer = torch.optim.AdamW([{"params": params[:1], "lr": 0.2}, {"params": params[1:2]}], 0.1)
    recipe = bilevel.Recipe(
        optimizer,
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6),
        clip_grad_norm=0.5,
        settings=lambda hyper, step: {"lr": hyper[0].exp()},
    )
    base = regression()
    problem = replace(
        base,
        inner=lambda p, hyper, batch: base.inner(p[0] * p[1] + p[2], hyper, batch),
        outer=lambda p, hyper, batch: base.outer(p[0] * p[1], hyper, batch),
        params=params,
        inner_optimizer=recipe,
        inner_steps=5,
    )
    for settings in ({}, {"checkpoint": True}):
        assert_same_as_eager(problem, "unrolled", **settings)


def test_a_learned_start_and_rate_at_first_order():
    learned = {"inner_start": lambda hyper: hyper * 2, "inner_lr": lambda hyper, _: hyper.exp() / 9}
    assert_same_as_eager(regression(**learned), "unrolled", first_order=True)


@pytest.mark.parametrize(
    ("curvatures", "name", "settings", "status"),
    [
        ((1, -1), "cg", {}, "negative_curvature"),
        ((0, 0), "cg", {}, "negative_curvature"),
        ((3, -0.01), "cg", {"damping": 0.005}, "negative_curvature"),
        ((1, 9), "cg", {"max_iter": 1}, "max_iter"),
        ((1, 9), "cg", {"preconditioner_rank": 1, "damping": 0.1}, "inner_not_converged"),
        ((1, -1), "neumann", {"step": 0.1}, "negative_curvature"),
        ((1, 9), "neumann", {"step": 0.24}, "diverged"),
        ((1, 9), "neumann", {"step": 0.1, "max_iter": 11}, "max_iter"),
    ],
)
def test_statuses_and_their_warnings_agree(curvatures, name, settings, status):
    diagonal = vector(*curvatures)
    problem = quadratic(inner=lambda w, h: (diagonal * w * w).sum() / 2 - h @ w, inner_steps=0)
    problem = replace(problem, params=vector(1, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert assert_same_as_eager(problem, name, **settings).report.status == status
    messages = [str(warning.message) for warning in caught]
    assert messages == messages[:1] * 2 * (status in ("negative_curvature", "diverged"))


def test_errors_are_those_of_eager_mode():
    with pytest.raises(bilevel.NonFiniteError, match="inner loss at step"):
        bilevel.hypergradient(quadratic(**sgd(1e30, 9)), {"name": "cg", "compile": "static"})
    problem = replace(
        regression(),
        inner=lambda w, hyper, labels: F.cross_entropy((w * hyper)[None], labels),
        inner_data=[torch.tensor([label]) for label in (0, 1, 3)],
    )
    with pytest.raises(IndexError, match="out of bounds"):
        bilevel.hypergradient(problem, {"name": "unrolled", "compile": "static"})


def test_a_batch_that_is_overwritten_before_the_backward_pass_is_an_error():
    batch = regression().inner_data[0]
    problem = regression(inner_data=lambda params: batch | {"x": batch["x"].mul_(1.1)})
    with pytest.raises(RuntimeError, match="inplace"):
        bilevel.hypergradient(problem, {"name": "unrolled", "compile": True})


def test_a_loss_that_keeps_changing_is_not_compiled_for_ever(monkeypatch):
    monkeypatch.setattr(compiler, "MAX_VARIANTS", 1)
    problem = quadratic(inner=lambda w, h, scale: scale * Q.inner(w, h), inner_data=iter([1, 2, 3]))
    with pytest.warns(bilevel.BilevelWarning, match="keeps changing") as caught:
        bilevel.optimize(replace(problem, **sgd(0.01, 1)), {"name": "cg", "compile": True}, 3)
    assert (len(caught), len(compiler._programs)) == (1, 1)


def test_no_grad_inside_a_loss_is_kept():
    def inner(w, hyper):
        with torch.no_grad():
            target = w.square()
        return Q.inner(w, hyper) + target @ w

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The second derivative")
        assert_same_as_eager(quadratic(inner=inner, **sgd(0.05, 3)))


class Same(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor):
        return tensor

    @staticmethod
    def backward(ctx, cotangent):
        return cotangent


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda w: Same.apply(w).square().sum(), "autograd.Function"),
        (lambda w: (w * torch.ones_like(w).bernoulli(0.5)).square().sum(), "random numbers"),
        (lambda w: w[w > 0].square().sum(), "depends on a tensor's values"),
        (lambda w: (torch.eye(2).double().to_sparse() @ w[:, None]).square().sum(), "sparse"),
    ],
)
def test_what_cannot_be_compiled_runs_eagerly_with_one_warning(term, reason):
    problem = quadratic(inner=lambda w, hyper: Q.inner(w, hyper) + term(w), **sgd(0.05, 3))
    with pytest.warns(bilevel.BilevelWarning, match=f"fell back to eager.*{reason}") as caught:
        assert_same_run(problem, "unrolled")
    assert len(caught) == 1


@pytest.mark.parametrize("compiler_", ["no-such-compiler", "false"])
def test_without_a_working_compiler_it_runs_eagerly(monkeypatch, compiler_):
    monkeypatch.setenv("CC", compiler_)
    with pytest.warns(bilevel.BilevelWarning, match="no C compiler was found|false failed"):
        assert_same_as_eager(Q)


def test_code_that_disagrees_with_torch_is_not_used(monkeypatch):
    from solvers.compiling.tracing import operations

    monkeypatch.setitem(operations.FOR_FLOATS, torch.ops.aten.exp, "exp@({0}) * 1.01")
    with pytest.warns(bilevel.BilevelWarning, match="disagreed with torch"):
        assert_same_as_eager(regression(), "unrolled")


def test_a_misspelt_setting_is_named():
    with pytest.raises(bilevel.ConfigError, match=r'^compile: must be true, false or "static"'):
        bilevel.resolve_solver({"name": "cg", "compile": "statik"})
