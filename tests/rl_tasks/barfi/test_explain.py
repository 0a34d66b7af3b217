from types import SimpleNamespace

import pytest
import torch

from rl_tasks.barfi.explain import report
from rl_tasks.barfi.selection import CandidateRecord, CandidateSelection


@pytest.mark.parametrize(("t", "is_noise"), [(1.0, True), (5.0, False)])
def test_the_note_on_noise_follows_the_statistics_and_not_a_heuristics_name(t, is_noise):
    t, zero = torch.tensor([t]), torch.zeros(1)
    averages = [SimpleNamespace(highest_t=t, lowest_t=zero, has_data=True)]
    selection = CandidateSelection([CandidateRecord.new([0.0])], closed=True)
    text = report({"from noise": 0.0}, selection, averages, SimpleNamespace(peak=zero))
    assert ("That is usual" in text) == is_noise
