import shutil
import sys
from pathlib import Path

import long_runs
import pytest
from long_run_study import dropping, transformer
from minibatch_study.ledger import Ledger

FIXTURE = Path(__file__).parents[1] / "fixtures/long-runs-v1.json"


def test_effects_through_the_run_predict_retraining(monkeypatch):
    for name, value in {"EXAMPLES": 400, "EPOCHS": 2, "SUBSETS": 8, "SINGLES": 1}.items():
        monkeypatch.setattr(dropping, name, value)
    found = dropping.assess("GELU", "SGD", 0)
    assert min(found["mean loss"], found["single losses"]) > 0.9


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's peak from /proc")
def test_a_solver_is_measured_beside_plain_training():
    found = transformer.cost(long_runs.CHECKPOINT, 2, 0)
    assert found["MB"] > found["training MB"] > 0
    assert found["losses a step"] > 2


def test_stored_results_are_printed_without_running_again(tmp_path, monkeypatch):
    monkeypatch.setattr(transformer, "_new_process", None)
    row = next(long_runs.cost(Ledger(shutil.copy(FIXTURE, tmp_path / "cost.json"))))
    assert (row["Ratio"], row["MB over training"]) == ("5.72", "100")
