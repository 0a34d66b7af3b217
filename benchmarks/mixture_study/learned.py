"""Runs of `bilevel.Mixture`: as it comes, with each part switched off, and for its cost."""

import contextlib
import math
import statistics
import warnings
from dataclasses import replace
from typing import Any
from unittest import mock

import measure
import torch
from measure.ledger import Result
from torch import nn
from torch.utils.data import TensorDataset

import bilevel
from mixture_study.baselines import fixed_mixture
from mixture_study.settings import SETTINGS, Setting
from mixture_study.training import fixed, train

DEFAULT, UNPRECONDITIONED = "one run", "no preconditioning"
ABLATIONS = {
    "no discount for repeats": ("bilevel.mixture.weights.HALF_VALUE_EPOCHS", math.inf),
    "no dead zone": ("bilevel.mixture.weights.DEAD_ZONE", 0.0),
}
"""These parts have no public setting, so a constant is replaced for the length of a run."""


def learned(name: str, variant: str, seed: int) -> Result:
    """Return the losses of one run, and its final weights by source."""
    with mock.patch(*ABLATIONS[variant]) if variant in ABLATIONS else contextlib.nullcontext():
        return _run(SETTINGS[name](), seed, variant != UNPRECONDITIONED)


def fresh(name: str, seed: int, *, found: Result) -> Result:
    """Train a new model, from another seed, on the weights that a run has found."""
    return fixed_mixture(name, [found[source] for source in SETTINGS[name]().sources], seed + 100)


def with_target_of(name: str, examples: int, seed: int) -> Result:
    """Learn the weights on the first few validation examples, and return the losses on those."""
    setting = SETTINGS[name]()
    return _run(replace(setting, validation=TensorDataset(*setting.validation[:examples])), seed)


def time_ratio(name: str, repeats: int) -> Result:
    """Return the CPU time over that of a plain loop on equal weights. The two take turns."""
    setting = SETTINGS[name]()
    ratios = (_run(setting, 0)["seconds"] / _plain(setting)["seconds"] for _ in range(repeats))
    return {"time": statistics.median(ratios)}


def memory_ratio(name: str) -> Result:
    """Return the peak of tensors over a plain loop's, with one update of weights and with five."""
    setting = SETTINGS[name]()
    # Scoring must not set the peak, and the profiler cannot hold the events of a whole run.
    batch = TensorDataset(*setting.validation[: setting.batch_size])
    short, longer = (replace(setting, steps=n, validation=batch, test=batch) for n in (30, 120))
    peak = measure.peak_bytes(lambda: _plain(short))
    return {
        "memory, 30 steps": measure.peak_bytes(lambda: _run(short, 0)) / peak,
        "memory, 120 steps": measure.peak_bytes(lambda: _run(longer, 0)) / peak,
    }


def _plain(setting: Setting) -> Result:
    return train(setting, 0, fixed(setting, [1] * len(setting.sources), 0))


def _run(setting: Setting, seed: int, preconditioned: bool = True) -> Result:
    made: list[bilevel.Mixture] = []

    def batches(model: nn.Module, optimizer: torch.optim.Optimizer) -> Any:
        data = setting.loss, setting.sources, setting.validation
        sizes: Any = {"batch_size": setting.batch_size, "steps": setting.steps, "seed": seed}
        made.append(bilevel.Mixture(model, *data, optimizer if preconditioned else None, **sizes))
        return made[0]

    with warnings.catch_warnings(action="ignore", category=bilevel.BilevelWarning):
        return train(setting, seed, batches) | made[0].weights
