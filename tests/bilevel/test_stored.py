"""What the second release of `bilevel` stored opens, and continues as it did in that release."""

import functools
import json
import pickle
import shutil
from pathlib import Path

import minibatch
import pytest
import torch
from cost_study.results import Results
from matplotlib.image import imread
from measure.ledger import Ledger

import bilevel
from bilevel.storage.metrics import read_csv
from bilevel.tuning.study import shared_name
from tests.fixtures import stored_problems

STORED = Path(__file__).parents[1] / "fixtures/bilevel-release-2"
EXPECTED = json.loads((STORED / "expected.json").read_text(encoding="utf-8"))
"""What the release itself went on to compute from each fixture."""

pytestmark = pytest.mark.filterwarnings("ignore::bilevel.BilevelWarning")


def values(hyper):
    return [tensor.item() for tensor in hyper.values()]


@pytest.mark.parametrize("was_stored", [True, False], ids=["resumed", "from the start"])
@pytest.mark.parametrize("name", stored_problems.TRAINERS)
def test_a_trainer_takes_the_steps_that_it_took(name, was_stored):
    trainer, expected = stored_problems.TRAINERS[name](), EXPECTED[name]
    if was_stored:
        trainer.load_state_dict(torch.load(STORED / f"{name}.pt", weights_only=True))
    while len(trainer.history) < 5:
        assert trainer.step().report.solver == expected["solver"]
    losses = [record.outer_loss for record in trainer.history]
    assert losses == pytest.approx(expected["outer_loss"], rel=1e-9)
    assert values(trainer.hyper) == pytest.approx(expected["hyper"], rel=1e-9)


@pytest.fixture
def resume(cli):
    shutil.copy(stored_problems.__file__, ".")

    def resume(subcommand, folder, *more):
        shutil.copytree(STORED / folder, folder)
        return cli(subcommand, folder, "--resume", *more).err

    return resume


def test_a_run_folder_continues(resume, blank_plots):
    assert "steps 3/5" not in resume("run", "run", "--set=steps=5")
    assert read_csv(Path("run/metrics.csv")) == list(map(pytest.approx, EXPECTED["run"]))


def test_a_folder_of_seeds_grows_longer_and_gains_a_seed(resume):
    resume("run", "seeds", "--seeds=0-2", "--set=steps=5", "--workers=1")
    scores = json.loads(Path("seeds/summary.json").read_text())["scores"]
    assert scores == pytest.approx(EXPECTED["seeds"], rel=1e-9)
    assert imread("seeds/metrics.png").std() > 0


def test_a_study_gains_the_trials_that_it_would_have(resume):
    resume("tune", "study", "--trials=4", "--workers=1")
    assert read_csv(Path("study/trials.csv")) == list(map(pytest.approx, EXPECTED["study"]))
    assert imread("study/trials.png").std() > 0


def test_pickled_results_diagnoses_and_configs_load():
    stored, expected = pickle.loads((STORED / "objects.pickle").read_bytes()), EXPECTED["objects"]
    result, diagnosis, config = stored["result"], stored["diagnosis"], stored["config"]
    record = result.history[-1]
    kinds = bilevel.Result, bilevel.Record, bilevel.Report, bilevel.Diagnosis
    assert tuple(map(type, (result, record, record.report, diagnosis))) == kinds
    assert (values(result.hyper), result.params.tolist()) == (expected["hyper"], expected["params"])
    assert (record.outer_loss, record.hyper) == (expected["outer_loss"], expected["logged"])
    assert str(record.report) == expected["report"]
    assert (str(diagnosis), diagnosis.ok) == (expected["diagnosis"], expected["ok"])
    assert config.table() == bilevel.load_config(stored_problems.CONFIG | {"problem": None}).table()
    assert shared_name(config) == expected["study"]


class ReadOnlyLedger(Ledger):
    def run(self, function, *arguments):
        fail = functools.wraps(function)(lambda *_: pytest.fail(f"{arguments} was run again"))
        return super().run(fail, *arguments)


@pytest.mark.parametrize("study", EXPECTED["minibatch"])
def test_the_minibatch_benchmark_prints_stored_results_without_running_again(study):
    ledger = ReadOnlyLedger(STORED / f"minibatch/{study}.json")
    first, *_ = minibatch.STUDIES[study](ledger, range(3))
    assert first == EXPECTED["minibatch"][study]


def test_the_cost_benchmark_prints_all_three_parts_of_stored_results(capsys):
    Results.read(STORED / "implicit-vs-unrolled.json").print()
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("neumann", "κ = 281", "60,325"))
