import io
import math

import pytest
import torch
from torch import nn
from torch.distributions import constraints

import bilevel
from bilevel import ConfigError, NonFiniteError, OuterRule, Problem, ProblemError, Trainer


class Momentum(OuterRule):
    """Works in place, on its arguments and its memory."""

    def update(self, hyper, grad, memory):
        velocity = memory.setdefault("velocity", torch.zeros_like(grad))
        return hyper.sub_(0.1 * velocity.mul_(0.5).add_(grad))


class Calls(OuterRule):
    def __init__(self, function):
        self.function = function

    def update(self, hyper, grad, memory):
        return self.function(hyper, grad, memory)


def shift(dtype=torch.float64, **options):
    """The inner solution is hyper, so the hypergradient is 2·(hyper − 1)."""
    return Problem(
        inner=lambda w, h: (w - h).square().sum(),
        outer=lambda w, h: (w - 1).square().sum(),
        params=torch.zeros(2, dtype=dtype),
        hyper=torch.tensor([2.0, 3.0], dtype=dtype),
        **options,
    )


def reloaded(trainer):
    torch.save(trainer.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("constraint", [None, constraints.positive])
def test_a_rule_steps_as_the_optimiser_that_it_spells_out(constraint):
    options = {"steps": 3, "clip_grad_norm": 3.0, "progress": False}
    options |= {"project": lambda h: h.clamp(min=1.8), "transform_grad": lambda g: 2 * g.grad}
    ours, theirs = (
        bilevel.optimize(shift(constraints=constraint), optimizer=optimizer, **options).hyper
        for optimizer in (Momentum(), {"name": "sgd", "lr": 0.1, "momentum": 0.5})
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=0)


def test_a_module_comes_as_a_dict_and_a_constrained_part_in_free_units():
    seen = []
    hyper = {"net": nn.Linear(1, 1).double(), "scale": torch.tensor(2.0).double()}
    problem = Problem(
        inner=lambda w, h: (w - h["scale"] - h["net"].bias).square().sum(),
        outer=lambda w, h: w.sum(),
        params=torch.zeros(1).double(),
        hyper=hyper,
        constraints={"scale": constraints.positive},
    )

    def double_the_scale(hyper, grad, memory):
        seen.extend([hyper, grad])
        return hyper | {"scale": hyper["scale"] + math.log(2)}

    trainer = Trainer(problem, optimizer=Calls(double_the_scale))
    trainer.step()
    given, grad = seen
    assert list(given["net"]) == list(grad["net"]) == ["weight", "bias"]
    assert not given["net"]["bias"].requires_grad
    assert (given["scale"], grad["scale"]) == pytest.approx((math.log(2), 2))
    assert (grad["net"]["weight"].item(), grad["net"]["bias"].item()) == pytest.approx((0, 1))
    assert trainer.hyper["scale"] == pytest.approx(4)


def test_memory_is_saved_in_its_own_dtype():
    def average(hyper, grad, memory):
        memory["sum"] = memory.get("sum", 0) + grad.double() / 3
        memory["lowest"] = torch.tensor([math.inf])
        return hyper - 0.1 * memory["sum"]

    first, second = (Trainer(shift(torch.float32), optimizer=Calls(average)) for _ in range(2))
    first.step()
    second.load_state_dict(reloaded(first))
    first.step(), second.step()
    assert first.hyper.dtype == torch.float32
    for key in ("hyper", "outer_moments"):
        torch.testing.assert_close(second.state_dict()[key], reloaded(first)[key], rtol=0, atol=0)


def test_a_state_saved_under_sgd_loads_with_an_empty_memory():
    old, seen = Trainer(shift(), optimizer={"name": "sgd", "lr": 0.1}), []
    old.step()
    new = Trainer(shift(), optimizer=Calls(lambda h, g, memory: seen.append(dict(memory)) or h))
    new.load_state_dict(reloaded(old))
    assert new.step().step == 2
    assert seen == [{}]
    assert torch.equal(new.hyper, old.hyper)


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda h, memory: h[:1], ProblemError, r"Calls.update returned .*1.* shape \(2,\)"),
        (lambda h, memory: [h, h], ProblemError, "Calls.update must return something shaped like"),
        (lambda h, memory: None, ProblemError, "Calls.update returned None for hyper"),
        (lambda h, memory: h / 0, NonFiniteError, "The result of Calls.update is not finite"),
        (lambda h, memory: memory.update(n=1) or h, ProblemError, r"put int in memory\['n'\]"),
    ],
)
def test_a_bad_result_is_named_and_leaves_hyper_and_memory_as_they_were(spoil, error, message):
    rule = Calls(Momentum().update)
    trainer = Trainer(shift(), optimizer=rule, project=lambda h: h.clamp(-9, 9))
    trainer.step()
    before = trainer.state_dict()
    rule.function = lambda h, g, memory: spoil(Momentum().update(h, g, memory), memory)
    with pytest.raises(error, match=message):
        trainer.step()
    for key in ("hyper", "outer_moments"):
        torch.testing.assert_close(trainer.state_dict()[key], before[key], rtol=0, atol=0)


def test_group_lr_and_a_class_in_place_of_an_instance_are_refused():
    with pytest.raises(ConfigError, match="group_lr has no effect on an OuterRule"):
        Trainer(shift(), optimizer=Momentum(), group_lr={"": 0.1})
    with pytest.raises(ConfigError, match=r"Give an instance: Momentum\(\)"):
        Trainer(shift(), optimizer=Momentum)
