import pytest
import torch

from rl_tasks.barfi.dual_averaging import DualAveraging
from rl_tasks.barfi.explain import SIGNIFICANT_T
from rl_tasks.barfi.losses import Hyper
from rl_tasks.barfi.rewards import Blend

HEURISTICS = 300
"""Each is one independent trial."""


def after(steps, mean, scale=1.0, averaging=None):
    hyper = Hyper(Blend(8, [0.0] * HEURISTICS, intrinsic=False), HEURISTICS)
    averaging, generator = (
        averaging or DualAveraging(hyper, 0.5),
        torch.Generator().manual_seed(steps),
    )
    for _ in range(steps):
        noise = {k: torch.randn(v.shape, generator=generator) for k, v in hyper.named_parameters()}
        averaging.add({name: scale * (mean + each) for name, each in noise.items()})
    return averaging


@pytest.mark.parametrize("steps", [20, 500])
def test_noise_leaves_the_weights_at_their_initial_value_however_long_it_lasts(steps):
    averaging = after(steps, 0.0)
    level = averaging.target("reward.level", 1.0)
    assert (level == 0).float().mean() > 0.9
    assert level.abs().mean() < 0.03
    assert averaging.target("reward.slope", 1.0).abs().mean() < 0.01


def test_noise_is_seldom_significant():
    averaging = after(100, 0.0)
    assert (averaging.highest_t.maximum(-averaging.lowest_t) > SIGNIFICANT_T).float().mean() < 0.05


def test_a_weight_follows_the_signal_at_any_scale_and_returns_when_it_stops():
    averaging = after(40, -0.7)
    level = averaging.target("reward.level", 1.0)
    assert level.median() > 0.7
    assert torch.allclose(after(40, -0.7, 1e-9).target("reward.level", 1.0), level, atol=1e-4)
    assert after(200, 0.0, averaging=averaging).target("reward.level", 1.0).abs().mean() < 0.03


@pytest.mark.parametrize("weight", [2.0, -2.0])
def test_the_hypergradient_cancels_a_regression_weight_that_it_opposes(weight):
    proposed = torch.full((HEURISTICS,), weight)
    assert torch.equal(after(0, 0.0).shrink(proposed), proposed)
    assert torch.equal(after(20, -weight).shrink(proposed), proposed)
    assert not after(20, weight).shrink(proposed).any()
