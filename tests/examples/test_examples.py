"""Each example runs as a script, on one seed and for fewer steps, and must still learn."""

import runpy
import sys
from functools import partial

import digits
import matplotlib.image
import pytest
import torch


@pytest.fixture
def scores_of(tmp_path, monkeypatch, capsys):
    # The baselines would take most of the time. Stopping them sooner leaves the tuned ones'
    # accuracies within a point.
    monkeypatch.setattr(digits, "LogisticRegression", partial(digits.LogisticRegression, tol=2e-3))

    def run(example, steps):
        options = ["--seeds=1", "--first-seed=100", f"--steps={steps}", f"--out={tmp_path}"]
        monkeypatch.setattr(sys, "argv", [example, *options])
        monkeypatch.setenv("COLUMNS", "200")
        with torch.random.fork_rng(), pytest.raises(SystemExit) as stopped:
            runpy.run_module(example, run_name="__main__", alter_sys=True)
        assert stopped.value.code == 0
        assert matplotlib.image.imread(tmp_path / f"{example}.png").std() > 0.05
        rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "|" in line]
        return {row[1].strip(): float(row[2]) for row in rows[2:]}

    return run


def test_a_decay_for_each_pixel_beats_the_best_single_decay(scores_of):
    scores = scores_of("weight_decay", steps=8)
    assert scores["a decay for each pixel"] > scores["one decay, tuned"] > 80


def test_cleaning_recovers_most_of_what_wrong_labels_cost(scores_of):
    scores = scores_of("data_cleaning", steps=15)
    assert scores["everything, untuned"] < scores["everything, tuned"]
    assert scores["everything, tuned"] + 4 < scores["the clean half, tuned"]
    assert scores["share of the gap recovered"] >= 80
    filtered = scores["the half with the lowest loss, tuned"]
    assert scores["everything, tuned"] < filtered < scores["learned weights"]


def test_distilled_images_teach_more_than_class_means(scores_of):
    scores = scores_of("distillation", steps=20)
    assert scores["ten distilled images"] > scores["ten class means, tuned"] + 2


def test_both_kinds_of_maml_beat_fine_tuning(scores_of):
    scores = scores_of("few_shot", steps=80)
    assert max(scores["MAML"], scores["implicit MAML"]) < scores["pretrained, tuned"]
    assert scores["pretrained, tuned"] < scores["from scratch, untuned"]


def test_the_learned_reward_moves_a_biased_learner_to_the_best_arm(scores_of):
    scores = scores_of("off_policy_bandit", steps=60)
    assert scores["the true reward"] < 1.3
    assert scores["the learned reward"] > 1.75


@pytest.mark.parametrize(("load", "size"), [(digits.mnist, 5000), (digits.small_digits, 1797)])
def test_no_image_is_in_two_splits(load, size):
    splits = load(0, train=500, validation=300)
    assert [len(split.labels) for split in splits] == [500, 300, size - 800]
    assert len({row.tobytes() for split in splits for row in split.images.numpy()}) == size
