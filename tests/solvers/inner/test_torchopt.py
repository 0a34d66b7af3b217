"""torchopt as the inner optimiser, against hand-written torchopt loops."""

import io
from dataclasses import replace

import pytest
import torch
import torchopt
from torch import nn
from torchopt import pytree
from torchopt.base import GradientTransformation

import bilevel
from bilevel.runs.problem_job import build_problem
from tests.problems import differences, quadratic, randn, relative_error, ridge, vector

STEPS = 7
X, Y = randn(2, 12, 3), randn(2, 12, seed=1)
NAMED = {"name": "torchopt", "optimizer": "adam", "lr": 0.05, "eps_root": 1e-12}


def adam():
    return torchopt.adam(0.05, eps_root=1e-12)


def clipped_momentum():
    return torchopt.chain(torchopt.clip_grad_norm(0.5), torchopt.sgd(0.1, momentum=0.9))


def per_tensor(function):
    def update(updates, state, *, params=None, inplace=True):
        return pytree.tree_map(function, updates, params), state

    return GradientTransformation(lambda params: (), update)


OPTIMIZERS = {
    "dampened": lambda: torchopt.sgd(0.1, momentum=0.9, dampening=0.5, weight_decay=0.1),
    "nesterov": lambda: torchopt.sgd(0.05, 0.8, nesterov=True, moment_requires_grad=True),
    "adam": adam,
    "accelerated": lambda: torchopt.adam(0.05, use_accelerated_op=True),
    "adamw": lambda: torchopt.adamw(0.05, weight_decay=0.5),
    "adamax": lambda: torchopt.adamax(0.05),
    "radam": lambda: torchopt.radam(0.05),
    "adadelta": lambda: torchopt.adadelta(1.0, eps=1e-3),
    "adagrad": lambda: torchopt.adagrad(0.1, lr_decay=0.1),
    "rmsprop": lambda: torchopt.rmsprop(0.01, momentum=0.5, centered=True),
    "schedule": lambda: torchopt.sgd(torchopt.schedule.linear_schedule(0.2, 0.01, 5)),
    "clipped": clipped_momentum,
    "nested clip": lambda: torchopt.combine.chain_flat(
        torchopt.clip_grad_norm(0.3, torch.inf), torchopt.sgd(0.1)
    ),
    "by key": lambda: torchopt.chain(
        torchopt.transform.masked(
            torchopt.transform.add_decayed_weights(0.5), {"w": True, "b": False}
        ),
        per_tensor(lambda g, p: g / (1 + g.square().sum())),
        torchopt.sgd(0.1),
    ),
}


def inner(params, hyper, batch):
    x, y = batch
    fit = (torch.tanh(x @ params["w"]) + params["b"] - y).square().mean()
    return fit + hyper[0].exp() * params["w"].square().sum() + hyper[1] * params["b"]


def outer(params, hyper):
    return (params["w"] - 1).square().sum() + params["b"].sin()


def problem(optimizer, **changes):
    """The keys are out of order and one tensor is a scalar, which torchopt treats specially."""
    params = {"w": randn(3, seed=2), "b": vector(0.5)[0]}
    data = list(zip(X, Y, strict=True))
    stated = bilevel.Problem(inner, outer, params, vector(-1, 0.3), data, None, optimizer, STEPS)
    return replace(stated, **changes)


def train(make, hyper, start=None, frozen=lambda step: None):
    """`frozen` gives the hyper of steps that must not depend on the one being varied."""
    optimizer, params = make(), start or problem(None).params
    state = optimizer.init(params)
    for step in range(STEPS):
        own = hyper if frozen(step) is None else frozen(step)
        leaves = {key: value.detach().requires_grad_() for key, value in params.items()}
        loss = inner(leaves, own, (X[step % 2], Y[step % 2]))
        gradients = dict(zip(leaves, torch.autograd.grad(loss, [*leaves.values()]), strict=True))
        updates, state = optimizer.update(gradients, state, params=params, inplace=False)
        params = torchopt.apply_updates(params, updates, inplace=False)
    return params


def oracle(make, **options):
    return differences(lambda h: outer(train(make, h, **options), h).item(), problem(None).hyper)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_iterates_and_hypergradients_are_those_of_a_torchopt_loop(name):
    make = OPTIMIZERS[name]
    stated, expected = problem(make()), oracle(make)
    trained = train(make, stated.hyper)
    modes = [{}, {"memory_mb": 0.1}, {"name": "forward"}]  # little memory makes the most replays
    for mode in modes[:-1] if name == "accelerated" else modes:
        found = bilevel.hypergradient(stated, {"name": "unrolled", **mode})
        assert relative_error(found.grad, expected) < 1e-6
        torch.testing.assert_close(found.params, trained, rtol=0, atol=1e-13)

    truncated = oracle(make, frozen=lambda step: stated.hyper if step < STEPS - 3 else None)
    for checkpoint in (False, True):
        solver = {"name": "unrolled", "truncate": 3, "checkpoint": checkpoint}
        assert relative_error(bilevel.hypergradient(stated, solver).grad, truncated) < 1e-6


@pytest.mark.parametrize("checkpoint", [False, True])
def test_first_order_treats_the_gradients_as_constants(checkpoint):
    stated = problem(
        torchopt.adamw(0.1, weight_decay=0.5),
        hyper=randn(3),
        inner=lambda params, hyper, batch: inner(params, vector(-1, 0.3), batch),
        inner_start=lambda hyper: {"w": hyper, "b": vector(0.5)[0]},
    )
    solver = {"name": "unrolled", "first_order": True, "checkpoint": checkpoint}
    found = bilevel.hypergradient(stated, solver)
    assert relative_error(found.grad, 2 * (found.params["w"] - 1) * 0.95**STEPS) < 1e-12


@pytest.mark.parametrize(
    "settings",
    [
        {"optimizer": "adam", "eps_root": 1e-12, "weight_decay": 0.1, "betas": (0.8, 0.9)},
        {"optimizer": "adamw", "weight_decay": 0.3},
        {"optimizer": "sgd", "momentum": 0.9, "options": {"nesterov": True}},
        {"optimizer": "adadelta", "eps": 1e-2, "options": {"rho": 0.5}},
    ],
)
def test_a_mapping_is_the_torchopt_function_of_that_name(settings):
    arguments = {k: v for k, v in settings.items() if k not in ("optimizer", "options")}
    made = getattr(torchopt, settings["optimizer"])(0.1, **arguments, **settings.get("options", {}))
    named = problem({"name": "torchopt", "lr": 0.1, **settings})
    found, expected = (bilevel.hypergradient(p, "unrolled") for p in (named, problem(made)))
    assert relative_error(found.grad, expected.grad) < 1e-12


def stated_for_a_config():
    return problem("sgd")


def test_a_config_file_selects_torchopt(tmp_path):
    (path := tmp_path / "run.toml").write_text(
        f'problem = "{__name__}:stated_for_a_config"\n'
        '[inner_optimizer]\nname = "torchopt"\noptimizer = "adam"\nlr = 0.05\neps_root = 1e-12\n'
    )
    found = bilevel.hypergradient(build_problem(bilevel.load_config(path)), "unrolled")
    assert relative_error(found.grad, oracle(adam)) < 1e-6


@pytest.mark.parametrize(
    "learned",
    [
        {"inner_optimizer": NAMED, "inner_lr": lambda hyper, step: hyper[1] / 6},
        {"inner_optimizer": bilevel.Recipe(NAMED, settings=lambda h, step: {"lr": h[1] / 6})},
    ],
)
def test_the_rate_of_a_named_optimizer_can_be_learned(learned):
    def loss(hyper):
        make = lambda: torchopt.adam(hyper[1].item() / 6, eps_root=1e-12)  # noqa: E731
        return outer(train(make, hyper), hyper).item()

    stated = problem(None, **learned)
    expected = differences(loss, stated.hyper)
    assert relative_error(bilevel.hypergradient(stated).grad, expected) < 1e-6


def test_a_recipe_clips_before_torchopt():
    recipe = bilevel.Recipe(torchopt.sgd(0.1, momentum=0.9), clip_grad_norm=0.5)
    found = bilevel.hypergradient(problem(recipe), "unrolled")
    assert relative_error(found.grad, oracle(clipped_momentum)) < 1e-6


def test_a_module_is_a_tuple_of_its_trainable_parameters():
    model = nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 1)).double()
    model[0].bias.requires_grad_(False)
    optimizer = torchopt.adamw(0.1, weight_decay=1.0, mask=[True, False, False])
    stated = bilevel.Problem(
        lambda net, hyper: 0 * net(X[0]).sum() * hyper, None, model, vector(1)[0]
    )
    solved = bilevel.solve(replace(stated, inner_optimizer=optimizer, inner_steps=1))
    assert torch.allclose(solved[0].weight, 0.9 * model[0].weight)
    assert torch.equal(solved[0].bias, model[0].bias)
    assert torch.equal(solved[1].weight, model[1].weight)


def test_tasks_are_clipped_apart():
    def alone(task, **changes):
        stated = problem(clipped_momentum(), inner_data=[(X[task], Y[task])], **changes)
        return bilevel.hypergradient(stated, "unrolled").grad

    both = alone(slice(None), tasks=2, outer=lambda p, h, batch: outer(p, h), outer_data=[(X, Y)])
    assert relative_error(both, (alone(0) + alone(1)) / 2) < 1e-12


@pytest.mark.parametrize("name", ["dampened", "radam", "schedule", "adam"])
def test_a_warm_start_continues_the_state_and_resumes_exactly(name):
    def trainer(lr=0.1):
        stated = problem(OPTIMIZERS[name](), inner_steps=4)
        return bilevel.Trainer(stated, "unrolled", {"name": "sgd", "lr": lr})

    still = trainer(lr=0)
    still.step(), still.step()
    whole = bilevel.solve(problem(OPTIMIZERS[name](), inner_steps=8))
    torch.testing.assert_close(still.params, whole, rtol=0, atol=1e-13)

    first, second, file = trainer(), trainer(), io.BytesIO()
    first.step()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    first.step(), second.step()
    assert torch.equal(first.hyper, second.hyper)


def test_the_state_of_another_optimizer_is_refused():
    first, second = (bilevel.Trainer(problem(o), "unrolled") for o in (adam(), clipped_momentum()))
    first.step()
    second.load_state_dict(first.state_dict())
    with pytest.raises(bilevel.ConfigError, match="another torchopt optimiser"):
        second.step()


@pytest.mark.filterwarnings("ignore:The gradient grew")
@pytest.mark.parametrize("solver", ["unrolled", "forward"])
def test_adam_at_a_zero_gradient_names_eps_root(solver):
    stated = quadratic(hyper=vector(1, 0), inner_steps=3)
    with pytest.raises(bilevel.NonFiniteError, match="eps_root"):
        bilevel.hypergradient(replace(stated, inner_optimizer=torchopt.adam(0.1)), solver)
    assert (
        bilevel.hypergradient(replace(stated, inner_optimizer=adam()), solver).grad.isfinite().all()
    )


def test_implicit_solvers_take_torchopt_and_see_a_named_decay():
    stated, expected = ridge(inner_optimizer=torchopt.sgd(0.15, momentum=0.3), inner_steps=80)
    assert relative_error(bilevel.hypergradient(stated, "cg").grad, expected) < 1e-6
    named = {"name": "torchopt", "optimizer": "sgd", "lr": 0.3, "weight_decay": 1.0}
    found = bilevel.hypergradient(quadratic((1, 3), inner_optimizer=named, inner_steps=30), "cg")
    assert relative_error(found.grad, vector(1 / 4, 1 / 16)) < 1e-6


@pytest.mark.parametrize(
    "optimizer",
    [
        torchopt.sgd(0.1, weight_decay=0.1),
        torchopt.sgd(lambda count: 0.1 * (count > 10), weight_decay=0.1),
        torchopt.sgd(0.01, maximize=True),
        torchopt.chain(per_tensor(lambda g, p: g + 0.1 * p), torchopt.sgd(0.1)),
        {"name": "torchopt", "optimizer": "adamw", "eps_root": 1e-12},
    ],
)
def test_implicit_solvers_refuse_a_hidden_decay_and_auto_unrolls(optimizer):
    stated = problem(optimizer, inner_steps=21)
    for solver in ("cg", "penalty", "soba", "saba"):
        with pytest.raises(bilevel.ProblemError, match=r'decays params.*solver="unrolled"'):
            bilevel.Trainer(stated, solver).step()
    assert bilevel.hypergradient(stated).report.solver == "unrolled"
    with pytest.raises(bilevel.ProblemError, match="decays params"):
        bilevel.hypergradient(replace(stated, inner_steps=0))


def test_torchopt_can_be_the_outer_optimizer():
    def hyper_after(optimizer):
        return bilevel.optimize(quadratic(), steps=3, optimizer=optimizer).hyper

    expected = hyper_after({"name": "sgd", "lr": 0.1, "momentum": 0.9})
    assert relative_error(hyper_after(torchopt.sgd(0.1, momentum=0.9)), expected) < 1e-12


def test_compile_falls_back_with_a_notice():
    def trainer(compile):
        solver = {"name": "unrolled", "compile": compile}
        return bilevel.Trainer(problem(adam()), solver, optimizer=torchopt.adamax(0.1))

    eager, compiled = trainer(False), trainer(True)
    with pytest.warns(bilevel.BilevelWarning, match="fell back.*torchopt"):
        compiled.step(), compiled.step()
    eager.step(), eager.step()
    assert relative_error(compiled.hyper, eager.hyper) < 1e-12


def test_check_accepts_a_torchopt_run():
    assert bilevel.check(problem(clipped_momentum()), "unrolled").ok


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torchopt.Adam(nn.Linear(1, 1).parameters()), r"Adam is not.*torchopt\.adam\("),
        (lambda: torchopt.MetaAdam(nn.Linear(1, 1)), r"MetaAdam is not.*torchopt\.adam\("),
        (lambda: torchopt.FuncOptimizer(adam()), "FuncOptimizer is not.*impl"),
        (lambda: torchopt.adam, r"adam is not.*torchopt\.adam\("),
        (lambda: torchopt.sgd(torch.tensor(0.1, requires_grad=True)), "requires grad.*inner_lr"),
        (lambda: NAMED | {"optimizer": "lion"}, "optimizer: input should be 'sgd'"),
        (lambda: NAMED | {"optimizer": "sgd"}, r"eps_root: torchopt\.sgd has no such setting"),
        (lambda: NAMED | {"options": {"lr": 1}}, "give lr beside"),
        (
            lambda: {**NAMED, "optimizer": "sgd", "eps_root": None, "options": {"nesterov": True}},
            "refused",
        ),
        (lambda: bilevel.Recipe(adam(), settings=lambda h, step: {"lr": 1}), "can set only clip"),
        (
            lambda: GradientTransformation(lambda p: None, lambda g, s, **_: (g, g)),
            "structure that init gave",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused_with_a_remedy(make, message):
    with pytest.raises(bilevel.BilevelError, match=message):
        bilevel.hypergradient(problem(make()), "unrolled")


def test_forward_refuses_the_accelerated_adam():
    with pytest.raises(bilevel.ProblemError, match="use_accelerated_op"):
        bilevel.hypergradient(problem(OPTIMIZERS["accelerated"]()), "forward")


def test_a_tensor_that_the_loss_does_not_use_gets_a_zero_gradient():
    params = problem(None).params | {"unused": vector(1, 2)}
    found = bilevel.hypergradient(problem(OPTIMIZERS["adamw"](), params=params), "unrolled")
    assert relative_error(found.grad, oracle(OPTIMIZERS["adamw"])) < 1e-6
    assert relative_error(found.params["unused"], params["unused"] * 0.975**STEPS) < 1e-12


def test_inner_lr_cannot_replace_the_rate_inside_an_object():
    with pytest.raises(bilevel.ProblemError, match=r'inner_lr cannot.*"name": "torchopt"'):
        bilevel.hypergradient(problem(adam(), inner_lr=lambda hyper, step: 0.1))
