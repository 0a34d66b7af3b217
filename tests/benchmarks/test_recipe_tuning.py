import shutil
from pathlib import Path

import pytest
import recipe_tuning
from measure.ledger import Ledger
from recipe_study import recipe, report, timing, tuners
from recipe_study.tasks import TASKS

import bilevel

FIXTURE = Path(__file__).parents[1] / "fixtures/recipe-tuning-v1.json"


@pytest.mark.parametrize("name", TASKS)
def test_the_problem_is_the_plain_loop(name):
    task = TASKS[name](0, steps=5)
    found = bilevel.hypergradient(recipe.as_problem(task), "unrolled")
    plain = recipe.validation_loss(task, recipe.train(task, recipe.DEFAULTS))
    assert found.outer_loss == pytest.approx(plain, rel=1e-5)


def test_a_step_that_ends_late_counts_for_nothing(monkeypatch):
    early, late = (recipe.DEFAULTS | {"lr3": rate} for rate in (0.01, 0.02))
    monkeypatch.setattr(timing, "_task", lambda name, seed: TASKS[name](seed, tuners.REPORTS))
    monkeypatch.setattr(timing, "_timed", lambda tuning: [(1, early), (2, early), (4, late)])
    found = timing.within("scouting", "transformer", 0, 3)
    untuned, tuned = timing.points(found)
    assert (tuned.seconds, found["seconds"], found["lr3"]) == (1, 2, 0.01)
    assert tuned.validation < untuned.validation


def test_stored_results_are_reported_without_running_again(tmp_path, monkeypatch):
    monkeypatch.setattr(timing, "_task", None)
    found = recipe_tuning.compare(Ledger(shutil.copy(FIXTURE, tmp_path / "runs.json")), "cnn", 0)
    _, optuna, third, whole, *_ = report.rows([found])
    assert (optuna["Validation loss"], optuna["CPU, s"]) == ("0.154 (0.154)", "29")
    assert (third["Validation loss"], third["Reached"]) == ("0.146 (0.146)", "1 of 1")
    assert whole["First reached at"] == "29%"
    report.draw({"cnn": {0: found}}, tmp_path / "losses.png")
    assert (tmp_path / "losses.png").read_bytes().startswith(b"\x89PNG")
