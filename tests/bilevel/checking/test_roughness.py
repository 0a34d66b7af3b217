from dataclasses import replace

import pytest
from torch.distributions import constraints

import bilevel
from tests.problems import vector


def quartic(lr, **changes):
    """Descent on it is the map w → w(1 + lr − lr·w²), which is chaotic from a rate near 1.3."""
    made = bilevel.Problem(
        lambda w, hyper: ((w.square() - 1).square() / 4).sum(),
        lambda w, hyper: (w - 2).square().sum(),
        vector(0.01),
        {"lr": vector(lr)},
        inner_optimizer=bilevel.Recipe("sgd", settings=lambda hyper, step: hyper),
        inner_steps=30,
    )
    return replace(made, **changes)


@pytest.mark.parametrize("lr", [0.05, 0.6])
def test_a_calm_run_is_smooth_also_where_its_gradient_vanishes(lr):
    diagnosis = bilevel.check(quartic(lr))
    assert "rough" not in diagnosis.findings
    assert diagnosis.roughness < 0.05


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"constraints": constraints.positive},
        {"inner_optimizer": "sgd", "inner_lr": lambda hyper, step: hyper["lr"]},
    ],
)
def test_a_chaotic_run_is_rough_and_the_remedy_was_tried(changes):
    finding = bilevel.check(quartic(1.7, **changes)).findings["rough"]
    calmer = bilevel.hypergradient(quartic(1.7 / 3)).outer_loss
    assert f"smooth with a third of the learning rate (outer loss {calmer:.4g})" in finding


def test_a_larger_eps_is_named_where_it_helps():
    rattling = quartic(
        1.0,
        inner=lambda w, hyper: 1e-3 * (w.square() - 1).square().sum(),
        params=vector(0.3),
        inner_optimizer=bilevel.Recipe(
            {"name": "rmsprop", "alpha": 0.5}, settings=lambda hyper, step: hyper
        ),
    )
    assert "with eps=" in bilevel.check(rattling).findings["rough"].partition("It stayed")[0]


def test_kinks_are_named():
    kinked = quartic(0.1, inner=lambda w, hyper: (w - 1).abs().sum(), inner_steps=40)
    assert "kinks of abs" in bilevel.check(kinked).findings["rough"]


def test_a_wrong_gradient_is_not_taken_for_a_rough_one():
    def settings(hyper, step):
        return {"lr": 0.1 * hyper["lr"] + 0.9 * hyper["lr"].detach()}

    diagnosis = bilevel.check(
        quartic(0.05, inner_optimizer=bilevel.Recipe("sgd", settings=settings))
    )
    assert list(diagnosis.findings) == ["mismatch", "model"]  # a guard sees the cut too
    assert "detach()" in diagnosis.findings["mismatch"]
    assert "settings" in diagnosis.findings["model"]


@pytest.mark.parametrize("ranges", [None, constraints.positive])
def test_settings_of_very_different_sizes_stay_in_range(ranges):
    hyper = {"lr": vector(0.01), "eps": vector(1e-8), "weight_decay": vector(0.9)}
    recipe = bilevel.Recipe("adamw", settings=lambda hyper, step: hyper)
    made = quartic(0, hyper=hyper, inner_optimizer=recipe, constraints=ranges)
    assert bilevel.check(made).ok
