from dataclasses import replace

import mixtures
import numpy as np
import pytest
import torch
from measure.ledger import Ledger
from mixture_study import baselines, learned, settings, training


@pytest.fixture
def short(monkeypatch):
    setting = replace(settings.scarce_target(), model=lambda: torch.nn.Linear(16, 4), steps=100)
    monkeypatch.setitem(settings.SETTINGS, "scarce_target", lambda: setting)
    monkeypatch.setattr(baselines, "TRIALS", 10)
    return setting


def test_a_fixed_mixture_draws_its_shares(short):
    weights = [3, 1] + [0] * 10
    rows = torch.cat([x for x, _ in training.fixed(short, weights, 0)(None, None)])
    from_first = torch.isin(rows[:, 0], short.sources["site 0"].tensors[0][:, 0])
    assert from_first.float().mean() == 0.75


def test_the_regression_finds_the_source_that_lowers_the_loss():
    tried = np.random.default_rng(0).dirichlet([1] * 4, 20)
    assert baselines._by_regression(tried, 2 - tried[:, 2])[2] > 0.8


def test_every_method_runs_and_each_ablation_changes_the_run(short, tmp_path):
    found = dict(mixtures.runs(Ledger(tmp_path / "runs.json"), "scarce_target", range(1)))
    ours = [learned.DEFAULT, learned.UNPRECONDITIONED, *learned.ABLATIONS]
    assert found.keys() >= {"fresh run", "equal", "random search", "regression", *ours}
    assert len({found[method][0]["test"] for method in ours}) == len(ours)
