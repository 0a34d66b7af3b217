"""A recipe against the user's own loop: the same iterates, and its finite differences."""

import copy
import io
from dataclasses import replace

import pytest
import torch
from torch import nn, optim
from torch.nn.utils import clip_grad_norm_, clip_grad_value_, parameters_to_vector
from torch.optim import lr_scheduler as schedulers

import bilevel
from bilevel import Recipe
from tests.problems import differences, randn, relative_error, vector

BATCHES = [(randn(6, 3, seed=seed), randn(6, 1, seed=seed + 10)) for seed in range(5)]
ONE = torch.tensor(1.0, dtype=torch.float64)
STEPS = 9


def network(*middle):
    torch.default_generator.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), *middle, nn.Linear(4, 1)).double()


def groups(model, first=(), second=()):
    """Weights and biases, which alternate in the model."""
    params = list(model.parameters())
    return [{"params": params[::2], **dict(first)}, {"params": params[1::2], **dict(second)}]


def error(model, batch):
    return (model(batch[0]) - batch[1]).square().mean()


def problem_of(model, recipe, hyper=ONE, steps=STEPS, **changes):
    """Without a `settings` function, hyper scales the targets."""
    scaled = getattr(recipe, "settings", None) is None
    problem = bilevel.Problem(
        lambda model, hyper, batch: error(model, (batch[0], batch[1] * (hyper if scaled else 1))),
        lambda model, hyper: error(model, BATCHES[0]),
        model,
        hyper,
        inner_data=BATCHES,
        inner_optimizer=recipe,
        inner_steps=steps,
    )
    return replace(problem, **changes)


def train(model, recipe, scale=1.0, steps=STEPS, before_step=lambda step: None):
    """The loop that a user would write. It changes the model and the recipe's objects."""
    optimizer, count = recipe.optimizer, recipe.accumulate
    held = [group["params"] for group in optimizer.param_groups]
    for step in range(steps):
        model.zero_grad()
        for index in range(step * count, (step + 1) * count):
            inputs, targets = BATCHES[index % len(BATCHES)]
            (error(model, (inputs, targets * scale)) / count).backward()
        everything = [tensor for group in held for tensor in group]
        if recipe.clip_grad_value:
            clip_grad_value_(everything, recipe.clip_grad_value)
        if isinstance(recipe.clip_grad_norm, list):
            for group, limit in zip(held, recipe.clip_grad_norm, strict=True):
                clip_grad_norm_(group, limit)
        elif recipe.clip_grad_norm:
            clip_grad_norm_(everything, recipe.clip_grad_norm)
        before_step(step)
        optimizer.step()
        if recipe.scheduler and (step + 1) % recipe.scheduler_interval == 0:
            recipe.scheduler.step()
    return model


def flat(model):
    return parameters_to_vector(model.parameters()).detach()


def scheduled(optimizer, kind, *arguments, **options):
    return Recipe(optimizer, kind(optimizer, *arguments), **options)


def warm_up_then_cosine(optimizer):
    parts = [schedulers.LinearLR(optimizer, 0.1, 1, 3), schedulers.CosineAnnealingLR(optimizer, 12)]
    return Recipe(optimizer, schedulers.SequentialLR(optimizer, parts, [3]), clip_grad_norm=0.5)


RECIPES = {
    "sgd": lambda m: Recipe(optim.SGD(m.parameters(), 0.05, 0.9, 0.3, weight_decay=0.1)),
    "sgd in groups": lambda m: Recipe(
        optim.SGD(groups(m, {"nesterov": True, "momentum": 0.8}, {"dampening": 0.5}), 0.05)
    ),
    "maximize": lambda m: Recipe(
        optim.SGD(groups(m, {"maximize": True}), 0.01, 0.5, weight_decay=0.1)
    ),
    "adam in groups": lambda m: Recipe(
        optim.Adam(
            groups(m, {"amsgrad": True, "betas": (0.5, 0.6)}, {"decoupled_weight_decay": True}),
            0.05,
            weight_decay=0.1,
        )
    ),
    "adamw": lambda m: warm_up_then_cosine(
        optim.AdamW(groups(m, {"lr": 0.02}, {"weight_decay": 0}), torch.tensor(0.05).double())
    ),
    "rmsprop": lambda m: Recipe(
        optim.RMSprop(groups(m, {"centered": True}, {"momentum": 0.5}), weight_decay=0.1)
    ),
    "adagrad": lambda m: Recipe(optim.Adagrad(groups(m, {"lr_decay": 0.2}), 0.1, 0, 0.1, 0.3)),
    "one cycle": lambda m: scheduled(
        optim.Adam(groups(m)), schedulers.OneCycleLR, [0.05, 0.1], 2 * STEPS
    ),
    "by epoch": lambda m: scheduled(
        optim.SGD(m.parameters(), 0.1), schedulers.ExponentialLR, 0.5, scheduler_interval=2
    ),
    "clipped": lambda m: Recipe(
        optim.SGD(groups(m), 0.1, weight_decay=0.5), clip_grad_norm=[0.3, 0.1], clip_grad_value=0.2
    ),
    "accumulated": lambda m: Recipe(optim.Adam(m.parameters()), accumulate=3, clip_grad_norm=0.5),
    "head only": lambda m: Recipe(optim.AdamW(m[-1].parameters(), 0.05), clip_grad_norm=0.1),
}


@pytest.mark.parametrize("begun", [0, 4])
@pytest.mark.parametrize("name", RECIPES)
def test_follows_the_users_loop_and_changes_nothing(name, begun):
    def fresh():
        recipe = RECIPES[name](model := network())
        return train(model, recipe, steps=begun), recipe

    model, recipe = fresh()
    before = copy.deepcopy((recipe.optimizer.state_dict(), flat(model)))
    found = bilevel.hypergradient(problem_of(model, recipe), "unrolled")
    assert relative_error(flat(found.params), flat(train(*fresh()))) < 1e-12
    expected = differences(lambda s: error(train(*fresh(), s), BATCHES[0]).item(), ONE)
    assert relative_error(found.grad, expected) < 1e-6
    assert repr((recipe.optimizer.state_dict(), flat(model))) == repr(before)
    replayed = bilevel.hypergradient(
        problem_of(model, recipe), {"name": "unrolled", "checkpoint": True}
    )
    assert relative_error(replayed.grad, found.grad) < 1e-12


def test_accumulation_advances_buffers_and_dropout_as_the_loop_does():
    def fresh():
        model = network(nn.BatchNorm1d(4), nn.Dropout(0.3))
        return model, Recipe(optim.SGD(model.parameters(), 0.1), accumulate=2)

    expected = train(*fresh()).state_dict()
    found = bilevel.hypergradient(problem_of(*fresh()), "unrolled").params.state_dict()
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-12)


LEARNABLE = {
    optim.SGD: {"lr": 0.05, "momentum": 0.8, "dampening": 0.2, "weight_decay": 0.1},
    optim.Adam: {"lr": 0.05, "betas": (0.7, 0.9), "eps": 0.01, "weight_decay": 0.1},
    optim.AdamW: {"lr": 0.05, "betas": (0.7, 0.9), "eps": 0.01, "weight_decay": 0.1},
    optim.RMSprop: {"lr": 0.01, "alpha": 0.8, "eps": 0.01, "momentum": 0.5, "weight_decay": 0.1},
    optim.Adagrad: {"lr": 0.1, "lr_decay": 0.1, "eps": 0.01, "weight_decay": 0.1},
}


@pytest.mark.parametrize("each_group", [False, True])
@pytest.mark.parametrize("kind", LEARNABLE)
def test_every_setting_can_be_a_function_of_hyper(kind, each_group):
    usual = LEARNABLE[kind] | {"clip_grad_norm": 0.4, "clip_grad_value": 0.3}

    def own(factors):
        return {
            name: (value[0] * factor, value[1] * factors[-1]) if name == "betas" else value * factor
            for (name, value), factor in zip(usual.items(), factors, strict=False)
        }

    def settings(hyper, step):
        first, second = own(hyper[0]), own(hyper[-1])
        return {k: [first[k], second[k]] for k in first} if each_group else first

    def by_hand(hyper):
        first, second = own(hyper[0].tolist()), own(hyper[-1].tolist())
        norms = [first.pop("clip_grad_norm"), second.pop("clip_grad_norm")]
        value, _ = first.pop("clip_grad_value"), second.pop("clip_grad_value")
        recipe = scheduled(
            kind(groups(model := network(), first, second)),
            schedulers.CosineAnnealingLR,
            STEPS,
            clip_grad_norm=norms if each_group else norms[0],
            clip_grad_value=value,
        )
        return error(train(model, recipe), BATCHES[0]).item()

    def one_value(hyper, step):
        return settings(hyper, step) | {"clip_grad_value": own(hyper[0])["clip_grad_value"]}

    hyper = 1 + randn(1 + each_group, len(usual) + 1) / 50
    optimizer = kind(groups(model := network()), lr=0.3)
    recipe = scheduled(optimizer, schedulers.CosineAnnealingLR, STEPS, settings=one_value)
    found = bilevel.hypergradient(problem_of(model, recipe, hyper))
    assert found.outer_loss == pytest.approx(by_hand(hyper), rel=1e-12)
    torch.testing.assert_close(found.grad, differences(by_hand, hyper), rtol=1e-5, atol=1e-9)


def lr_is_hyper(hyper, step):
    return {"lr": hyper}


def warm_up_then_floor(optimizer, lr):
    parts = schedulers.LinearLR(optimizer, 0.1), schedulers.CosineAnnealingLR(optimizer, 4, 0.02)
    return schedulers.SequentialLR(optimizer, list(parts), [3])


@pytest.mark.parametrize(
    "schedule",
    [
        warm_up_then_floor,
        lambda optimizer, lr: schedulers.CosineAnnealingWarmRestarts(optimizer, 4, eta_min=0.02),
        lambda optimizer, lr: schedulers.CyclicLR(optimizer, lr, 0.2, 3),
        lambda optimizer, lr: schedulers.OneCycleLR(optimizer, lr, STEPS + 1),
    ],
)
def test_a_rate_from_settings_acts_as_the_one_that_the_scheduler_was_made_with(schedule):
    def made_with(lr):
        optimizer = optim.SGD((model := network()).parameters(), lr)
        return model, Recipe(optimizer, schedule(optimizer, lr), settings=lr_is_hyper)

    found = bilevel.hypergradient(problem_of(*made_with(0.03), 0.05 * ONE))
    assert relative_error(flat(found.params), flat(train(*made_with(0.05)))) < 1e-12
    by_hand = differences(lambda h: error(train(*made_with(h.item())), BATCHES[0]).item(), ONE / 20)
    assert relative_error(found.grad, by_hand) < 1e-6


@pytest.mark.parametrize(
    ("name", "cut"),
    [
        ("lr", lambda hyper, step: {"lr": hyper / 10 / (1 + step * hyper.item())}),
        ("betas", lambda hyper, step: {"lr": hyper / 10, "betas": vector(hyper.item() / 2, 0.9)}),
    ],
)
def test_warns_of_settings_that_cut_the_gradient(name, cut):
    with pytest.warns(bilevel.BilevelWarning, match=f"The {name} from settings changes"):
        bilevel.hypergradient(problem_of(network(), Recipe("adam", settings=cut)))


@pytest.mark.filterwarnings("error::bilevel.BilevelWarning")
def test_a_kink_in_a_schedule_is_no_cut_and_inner_lr_is_guarded_too():
    problem = problem_of(network(), "sgd", inner_lr=lambda h, step: (step / h).clamp(max=1) / 10)
    assert bilevel.hypergradient(problem).grad.isfinite()
    with pytest.warns(bilevel.BilevelWarning, match="inner_lr changes with hyper"):
        bilevel.hypergradient(replace(problem, inner_lr=lambda h, step: h.item() / 10))


def test_the_shape_of_a_schedule_can_be_learned():
    def settings(hyper, step):
        return {"lr": hyper[0] * (1 - step / STEPS) ** hyper[1]}

    def by_hand(hyper):
        optimizer = optim.Adam((model := network()).parameters())

        def set_rate(step):
            optimizer.param_groups[0].update(settings(hyper.tolist(), step))

        return error(train(model, Recipe(optimizer), before_step=set_rate), BATCHES[0]).item()

    hyper = vector(0.05, 1.5)
    found = bilevel.hypergradient(problem_of(network(), Recipe("adam", settings=settings), hyper))
    assert relative_error(found.grad, differences(by_hand, hyper)) < 1e-6


class Heads(nn.Module):
    """Uses one head or the other, by the batch."""

    def __init__(self):
        super().__init__()
        self.first, self.second = network(), network()

    def forward(self, inputs):
        return (self.first if inputs[0, 0] > 0 else self.second)(inputs)


@pytest.mark.parametrize("begun", [0, 1])
@pytest.mark.parametrize("kind", LEARNABLE)
def test_a_parameter_is_skipped_on_steps_that_do_not_use_it(kind, begun):
    assert len({bool(inputs[0, 0] > 0) for inputs, _ in BATCHES}) == 2

    def fresh():
        recipe = Recipe(kind((model := Heads()).parameters(), **LEARNABLE[kind]))
        return train(model, recipe, steps=begun), recipe

    expected = differences(lambda s: error(train(*fresh(), s), BATCHES[0]).item(), ONE)
    model, recipe = fresh()
    spec = {"name": kind.__name__, **LEARNABLE[kind]}
    for optimizer in [recipe] if begun or kind is optim.SGD else [recipe, spec]:
        found = bilevel.hypergradient(problem_of(model, optimizer), "unrolled")
        assert relative_error(flat(found.params), flat(train(*fresh()))) < 1e-12
        assert relative_error(found.grad, expected) < 1e-6


def test_a_resumed_trainer_continues_the_schedule_and_the_counts():
    def fresh():
        return (model := Heads()), warm_up_then_cosine(optim.AdamW(groups(model), 0.05))

    def trainer(**options):
        frozen = {"name": "sgd", "lr": 0}
        return bilevel.Trainer(problem_of(*fresh(), steps=5), "unrolled", frozen, **options)

    first, second = trainer(warm_start=True), trainer(warm_start=True)
    cold, file = trainer(), io.BytesIO()
    first.step()
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    second.step()
    assert relative_error(flat(second.params), flat(train(*fresh(), steps=10))) < 1e-12
    assert cold.step().outer_loss == cold.step().outer_loss == first.history[0].outer_loss


def test_each_task_is_clipped_alone_and_starts_from_the_optimisers_state():
    def fresh():
        recipe = Recipe(optim.Adam(groups(model := network(), {"lr": 0.1})), clip_grad_norm=0.2)
        return train(model, recipe, steps=2), recipe

    stacked = [tuple(torch.stack(part) for part in zip(*BATCHES[:3], strict=True))]
    together = bilevel.hypergradient(problem_of(*fresh(), inner_data=stacked, tasks=3), "unrolled")
    alone = [
        bilevel.hypergradient(problem_of(*fresh(), inner_data=[batch]), "unrolled").grad
        for batch in BATCHES[:3]
    ]
    assert relative_error(together.grad, sum(alone) / 3) < 1e-10


def ridge_with_groups(kind=optim.SGD, **settings):
    """Three tensors: two with a decay of their own, and one that the optimiser lacks."""
    params = [torch.zeros(1, 1).double(), torch.zeros(1, 1).double(), torch.ones(1, 1).double()]
    recipe = Recipe(
        kind([{"params": [params[0]]}, {"params": [params[1]]}], 0.3),
        settings=lambda hyper, step: (
            {"weight_decay": hyper[:2]}
            | {name: value * hyper[2] for name, value in settings.items()}
        ),
    )
    inputs, targets = (torch.cat(part) for part in zip(*BATCHES, strict=True))

    def fit(params, hyper, batch):
        return error(lambda x: x @ torch.cat(params), batch)

    def closed_form(hyper):
        x, y = inputs[:, :2], targets - inputs[:, 2:]
        solved = torch.linalg.solve(x.T @ x / 15 + hyper[:2].diag(), x.T @ y / 15)
        return fit([solved, params[2]], hyper, BATCHES[0])

    hyper = vector(0.3, 0.8, 1)
    problem = bilevel.Problem(fit, fit, params, hyper, [(inputs, targets)], BATCHES[:1], recipe, 60)
    return problem, differences(closed_form, hyper)


@pytest.mark.parametrize(
    "solver",
    [
        "cg",
        "gmres",
        "penalty",
        "amigo",
        "unrolled",
        {"name": "cg", "whole_data": True},
    ],
)
def test_implicit_solvers_see_each_groups_weight_decay(solver):
    problem, expected = ridge_with_groups()
    if isinstance(solver, dict):
        recipe = replace(problem.inner_optimizer, accumulate=5)
        problem = replace(problem, inner_data=BATCHES, inner_optimizer=recipe)
    found = bilevel.hypergradient(problem, solver)
    assert relative_error(found.grad, expected) < 1e-6
    assert found.report.inner_converged or solver == "unrolled"


def test_implicit_solvers_name_the_settings_that_they_cannot_see():
    with pytest.warns(bilevel.BilevelWarning, match="cg cannot see the recipe's momentum"):
        bilevel.hypergradient(ridge_with_groups(momentum=0.2)[0], "cg")
    with pytest.raises(bilevel.ProblemError, match="cannot see the recipe's weight_decay"):
        bilevel.hypergradient(ridge_with_groups(optim.AdamW)[0], "cg")


def test_soba_takes_the_recipes_steps():
    def fresh():
        optimizer = optim.SGD(groups(model := network(), {"weight_decay": 0.3}), 0.05)
        return model, scheduled(optimizer, schedulers.StepLR, 2, clip_grad_norm=0.3, accumulate=2)

    solver = {"name": "soba", "damping": 10}
    frozen = {"name": "sgd", "lr": 0}
    result = bilevel.optimize(problem_of(*fresh(), steps=5), solver, 2, frozen, warm_start=True)
    assert relative_error(flat(result.params), flat(train(*fresh(), steps=10))) < 1e-12


def test_moving_a_problem_takes_its_recipe_along():
    problem = problem_of(model := network(), RECIPES["adamw"](model))
    found, expected = (bilevel.hypergradient(p, "unrolled") for p in (problem.to("cpu"), problem))
    assert found.grad == expected.grad


def test_the_outer_optimizer_can_be_a_torch_object_with_state_and_a_schedule():
    def fresh():
        hyper = [vector(1, 2).requires_grad_(), vector(3).requires_grad_()]
        optimizer = optim.Adam([{"params": hyper[:1], "lr": 0.1}, {"params": hyper[1:]}], 0.02)
        return hyper, scheduled(optimizer, schedulers.ExponentialLR, 0.5)

    def descend(hyper, recipe, steps):
        for _ in range(steps):
            recipe.optimizer.zero_grad()
            torch.cat(hyper).pow(4).sum().backward()
            recipe.optimizer.step()
            recipe.scheduler.step()
        return hyper, recipe

    hyper, recipe = descend(*fresh(), 2)
    problem = bilevel.Problem(
        lambda w, hyper: (w - torch.cat(hyper)).square().sum(),
        lambda w, hyper: w.pow(4).sum(),
        vector(0, 0, 0),
        hyper,
    )
    found = bilevel.optimize(problem, "cg", 3, recipe).hyper
    torch.testing.assert_close(found, descend(*fresh(), 5)[0])


def hooked(optimizer):
    optimizer.register_step_pre_hook(lambda *arguments: None)
    return optimizer


def by_rule(rule):
    kind = type("Own", (schedulers.LRScheduler,), {"get_lr": rule, "__module__": __name__})
    return lambda m: scheduled(optim.SGD(m.parameters(), 0.1), kind, settings=lr_is_hyper)


def with_settings(**settings):
    return lambda m: Recipe(optim.Adam(groups(m)), settings=lambda hyper, step: settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: optim.RAdam(m.parameters()), "RAdam cannot be followed"),
        (lambda m: hooked(optim.SGD(m.parameters())), "step hooks"),
        (lambda m: optim.SGD(network().parameters()), "not in params"),
        (lambda m: optim.SGD(m.parameters(), ONE.clone().requires_grad_()), "lr requires grad"),
        (lambda m: [optim.SGD(m.parameters()), None], r"Recipe\(optimizer, scheduler\)"),
        (lambda m: scheduled(optim.SGD(m.parameters()), schedulers.ReduceLROnPlateau), "Plateau"),
        (lambda m: Recipe("sgd", schedulers.StepLR(optim.SGD(m.parameters()), 1)), "another"),
        (lambda m: scheduled(optim.Adam(groups(m)), schedulers.OneCycleLR, 0.1, 4), "no rate for"),
        (lambda m: Recipe("lbfgs"), "not lbfgs"),
        (lambda m: Recipe("sgd", accumulate=0), "accumulate must be"),
        (lambda m: Recipe("sgd", clip_grad_norm=ONE), "return it from settings"),
        (lambda m: Recipe("sgd", settings={"lr": 1}), "must be a function"),
        (lambda m: Recipe("sgd", settings=lambda hyper: {}), "of hyper and the step"),
        (with_settings(lr=0.1), r"Recipe\(settings=...\), without float"),
        (by_rule(lambda own: [max(0.08, own.base_lrs[0])]), "no linear function"),
        (by_rule(lambda own: [0.1]), "no linear function"),
        (with_settings(momentum=0.9), "no continuous setting"),
        (with_settings(lr=[1, 2, 3]), "3 values, but the optimiser has 2 groups"),
        (with_settings(betas=0.9), "betas must be a pair"),
        (with_settings(betas=(0.9, 1.0)), "beta2=1, but .*constraints"),
        (
            lambda m: scheduled(
                optim.Adam(groups(m)),
                schedulers.OneCycleLR,
                0.1,
                20,
                settings=lambda hyper, step: {"betas": (hyper / 2, 0.9)},
            ),
            "cycle_momentum=False",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(make, message):
    with pytest.raises(bilevel.BilevelError, match=message):
        bilevel.hypergradient(problem_of(model := network(), make(model)), "unrolled")


@pytest.mark.parametrize("settings", [None, lambda hyper, step: {"weight_decay": hyper}])
def test_warns_of_a_scheduler_that_was_left_behind(settings):
    recipe = replace(RECIPES["adamw"](model := network()), scheduler=None, settings=settings)
    with pytest.warns(bilevel.BilevelWarning, match="scheduler that was not given"):
        bilevel.hypergradient(problem_of(model, recipe), "unrolled")
