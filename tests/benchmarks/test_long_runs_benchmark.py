import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import long_runs
import pytest
from long_run_study import dropping, transformer
from measure.ledger import Ledger

FIXTURE = Path(__file__).parents[1] / "fixtures/long-runs-v1.json"
# Forks of one fresh process have peaks of their own too, and import torch only once between them.
MEASURE_IN_FORKS = """
import json, multiprocessing, long_runs, torch._dynamo
from long_run_study import transformer
transformer.PROCESSES, transformer.LENGTH = multiprocessing.get_context("fork"), 32
print(json.dumps(transformer.cost(long_runs.CHECKPOINT, 2, 0)))
"""


def test_effects_through_the_run_predict_retraining(monkeypatch):
    for name, value in {"EXAMPLES": 400, "EPOCHS": 2, "SUBSETS": 8, "SINGLES": 1}.items():
        monkeypatch.setattr(dropping, name, value)
    found = dropping.assess("GELU", "SGD", 0)
    assert min(found["mean loss"], found["single losses"]) > 0.9


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's peak from /proc")
def test_a_solver_is_measured_beside_plain_training():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", MEASURE_IN_FORKS], env=environment)
    found = json.loads(printed)
    assert found["MB"] > found["training MB"] > 0
    assert found["losses a step"] > 2


def test_stored_results_are_printed_without_running_again(tmp_path, monkeypatch):
    monkeypatch.setattr(transformer, "_new_process", None)
    row = next(long_runs.cost(Ledger(shutil.copy(FIXTURE, tmp_path / "cost.json"))))
    assert (row["Ratio"], row["MB over training"]) == ("5.72", "100")
