import pytest
import torch

from rl_tasks.barfi.evidence import Evidence
from rl_tasks.barfi.losses import Hyper
from rl_tasks.barfi.rewards import Blend
from rl_tasks.barfi.verdicts import CLEAR

HEURISTICS = 300
"""Each is one independent trial."""


def after(steps, mean, scale=1.0, evidence=None):
    hyper = Hyper(Blend(8, [0.0] * HEURISTICS, intrinsic=False), HEURISTICS)
    evidence, generator = evidence or Evidence(hyper, 0.5), torch.Generator().manual_seed(steps)
    for _ in range(steps):
        noise = {k: torch.randn(v.shape, generator=generator) for k, v in hyper.named_parameters()}
        evidence.add({name: scale * (mean + each) for name, each in noise.items()})
    return evidence


@pytest.mark.parametrize("steps", [20, 500])
def test_noise_leaves_the_weights_at_their_start_however_long_it_lasts(steps):
    evidence = after(steps, 0.0)
    level = evidence.target("reward.level", 1.0)
    assert (level == 0).float().mean() > 0.9
    assert level.abs().mean() < 0.03
    assert evidence.target("reward.slope", 1.0).abs().mean() < 0.01


def test_noise_is_seldom_taken_for_a_verdict():
    evidence = after(100, 0.0)
    assert (evidence.most.maximum(-evidence.least) > CLEAR).float().mean() < 0.05


def test_a_weight_follows_the_evidence_at_any_scale_and_returns_when_it_fades():
    evidence = after(40, -0.7)
    level = evidence.target("reward.level", 1.0)
    assert level.median() > 0.7
    assert torch.allclose(after(40, -0.7, 1e-9).target("reward.level", 1.0), level, atol=1e-4)
    assert after(200, 0.0, evidence=evidence).target("reward.level", 1.0).abs().mean() < 0.03


@pytest.mark.parametrize("weight", [2.0, -2.0])
def test_the_hypergradient_vetoes_a_foreseen_weight_that_it_opposes(weight):
    foreseen = torch.full((HEURISTICS,), weight)
    assert torch.equal(after(0, 0.0).allowed(foreseen), foreseen)
    assert torch.equal(after(20, -weight).allowed(foreseen), foreseen)
    assert not after(20, weight).allowed(foreseen).any()
