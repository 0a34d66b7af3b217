import pytest
import torch
from measure.ledger import Ledger
from minibatch_study import attribution, convex, suspects

import bilevel


@pytest.mark.parametrize("logistic", [False, True])
def test_the_true_optimum_is_where_the_exact_hypergradient_vanishes(logistic):
    task = convex.Regression(logistic, seed=1000)
    train, validation = task.data
    start = torch.zeros(100).double()
    problem = bilevel.Problem(task.inner, task.outer, start, task.optimum, [train], [validation])
    assert bilevel.hypergradient(problem, "cg").grad.norm() < 1e-9
    assert convex.by_hand(task, 0.1, 10, None)["distance"] < 0.1


def test_effects_predict_retraining_and_their_negatives_do_not(monkeypatch):
    for name, value in {"EXAMPLES": 200, "TARGETS": 4, "HALVES": 8}.items():
        monkeypatch.setattr(attribution, name, value)
    case = attribution.retrainings.__wrapped__("logistic", 0)
    effects = attribution.with_library(case, "auto")
    assert case.score(effects) > 0.5 > -0.5 > case.score(-effects)


def test_noisy_validation_labels_hide_flips_from_cross_entropy_but_not_from_absolute_error():
    with torch.random.fork_rng():
        collapsed, mended = (
            suspects.by_gradient("flips", 0.15, outer, epochs=10, seed=1000)["AUC"]
            for outer in ("cross-entropy", "1 - p")
        )
    assert collapsed < 0.7
    assert mended > 0.95


def test_own_loss_finds_flips_but_not_images_off_the_target(monkeypatch):
    monkeypatch.setattr(suspects, "EPOCHS", (5,))
    with torch.random.fork_rng():
        assert min(suspects.by_loss("flips", 0.0, "train", seed=1000).values()) > 0.98
        assert max(suspects.by_loss("transposition", 0.0, "train", seed=1000).values()) < 0.6


def test_a_finished_run_is_not_repeated(tmp_path):
    calls = []

    def run(seed):
        calls.append(seed)
        return {"score": seed}

    for seed in (1, 2, 1):
        assert Ledger(tmp_path / "study.json").run(run, seed) == {"score": seed}
    assert calls == [1, 2]
