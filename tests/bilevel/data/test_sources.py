"""Marks in a problem's streams of batches."""

import random

import numpy as np
import torch
from torch.utils.data import DataLoader

from bilevel import Problem
from bilevel.data.sources import Sources


def open_sources():
    loader = DataLoader(torch.arange(12.0), batch_size=2, shuffle=True)
    problem = Problem(
        inner=lambda params, hyper, batch: params.sum(),
        outer=lambda params, hyper, batch: params.sum(),
        params=torch.zeros(1),
        hyper=torch.zeros(1),
        inner_data=loader,
        outer_data=list(torch.arange(5.0)),
    )
    return Sources(problem, torch.device("cpu"), sharded=False)


def draw(sources, count):
    return [
        (
            [sources[name].draw(lambda: None)[0].tolist() for name in ("inner", "outer")],
            (torch.rand(()).item(), np.random.rand(), random.random()),
        )
        for _ in range(count)
    ]


def test_a_replay_repeats_batches_and_random_draws_and_leaves_no_trace():
    sources = open_sources()
    draw(sources, 2)
    mark = sources.mark()
    with sources.replaying(mark):
        expected = draw(sources, 16)
    assert draw(sources, 7) == expected[:7]
    with sources.replaying(mark):
        assert draw(sources, 3) == expected[:3]
    assert draw(sources, 9) == expected[7:]


def test_rewinding_moves_the_streams_and_not_the_global_generators():
    sources = open_sources()
    draw(sources, 1)
    mark = sources.mark()
    [(batches, numbers)] = draw(sources, 1)
    sources.load_state_dict(mark.positions)
    [(batches_again, other_numbers)] = draw(sources, 1)
    assert batches_again == batches
    assert set(other_numbers).isdisjoint(numbers)
