import pytest
import torch
from minibatch_study import attribution, convex
from minibatch_study.ledger import Ledger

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


def test_a_finished_run_is_not_repeated(tmp_path):
    calls = []

    def run(seed):
        calls.append(seed)
        return {"score": seed}

    for seed in (1, 2, 1):
        assert Ledger(tmp_path / "study.json").run(run, seed) == {"score": seed}
    assert calls == [1, 2]
