"""The outer loop of a mixture: draw batches, measure the slopes, and update the weights."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from bilevel.data import sharding
from bilevel.mixture.explanation import SourceSummary
from bilevel.mixture.live_model import LiveModel
from bilevel.mixture.sampler import MEASURING, TRAINING, Collate, Sampler
from bilevel.mixture.schedule import Quota, WeightChange
from bilevel.mixture.slopes import MeanLoss, Measurement, measure_slopes
from bilevel.mixture.weights import Bounds, ExponentiatedGradient
from solvers.errors import BilevelError, BilevelWarning, ConfigError, NonFiniteError

SOURCES_AT_ONCE = 8
"""The most sources in one measurement, so that its cost does not grow with their number."""
FEWEST_ROWS = 4
"""The smallest batch that is measured, since BatchNorm needs several rows."""
TARGET_EXAMPLES_PER_SOURCE, FEWEST_TARGET_EXAMPLES = 4, 32
"""A target that is smaller than either of these gets a warning."""


class LoaderPlan(NamedTuple):
    """How a trainer's loader reads the mixture, as the trainer's callback reports it."""

    skips_trained: bool
    """Whether the loader itself skips the batches that have been trained on."""
    splits: bool
    """Whether the loader takes the batch of all ranks, and splits it among them itself."""


class MixtureLearner:
    """The state behind a `Mixture`. Your own loop and the trainers' callbacks both drive it.

    Sources and targets are given by the labels that errors use.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: MeanLoss,
        sources: Mapping[str, Any],
        targets: Mapping[str, Any],
        collate: Collate | None,
        bounds: Bounds,
        *,
        batch_size: int,
        steps: int,
        interval: int,
        seed: int,
    ) -> None:
        self.batch_size, self.steps, self.interval = batch_size, steps, interval
        self.step = 0
        """The batches that have been trained on. A trainer's loader may have drawn a few more."""
        self.changes = [WeightChange(0, bounds.start.tolist(), None)]
        self.sampler = Sampler(sources, targets, collate, seed)
        self.live, self._loss, self._bounds = LiveModel(model), loss, bounds
        self.convert_batch: Callable[[Any], Any] = lambda batch: batch
        """What a trainer does to its own batches, and so must be done to the measured ones."""
        self.is_fixed = bounds.leave_no_choice
        self.loader_plan: LoaderPlan | None = None
        self._sources, self._targets = list(sources), list(targets)
        self._free = np.flatnonzero(bounds.floor < bounds.cap)
        share_measured = min(1, SOURCES_AT_ONCE / max(len(self._free), 1))
        self._rule = ExponentiatedGradient(bounds, steps / interval, share_measured)
        self._measured_at = 0
        self._measured_rows = dict.fromkeys([*sources, *targets], 0)
        self._has_warned = False
        self._quota = Quota(self.changes, batch_size)

    def start(self) -> None:
        """Join the other ranks, and try the loss on every dataset so that a fault shows early."""
        rank, ranks = sharding.rank_and_count()
        if self.step and ranks != self.sampler.ranks:
            raise ConfigError(
                f"This mixture began on {self.sampler.ranks} ranks, and cannot continue on "
                f"{ranks}. Use as many, or start a new Mixture with weights=mixture.weights."
            )
        self.sampler.reopen(_on_all_ranks(lambda: self.sampler.seed)[0], rank, ranks)
        self._quota = Quota(self.changes, self.batch_size * ranks)
        if not self.step:
            self.live.remember()
            in_use = np.flatnonzero(self._bounds.cap).tolist()
            _on_all_ranks(lambda: self._measure(in_use, dict(self._measured_rows)))
        self._warn_of_small_target()

    def rows(self, step: int, whole: bool = False) -> list[Any]:
        """Return this rank's examples for a step, or the `whole` batch of all ranks."""
        with self.sampler.seeded(TRAINING, step, whole):
            return self._read(step, whole)

    def next_batch(self) -> Any:
        with self.sampler.seeded(TRAINING, self.step):
            batch = self.sampler.collated(self._read(self.step), self.live.device)
        self.step += 1
        return batch

    def update_if_due(self) -> None:
        """Measure the slopes and change the weights, if `interval` batches have passed."""
        is_due = self._measured_at + self.interval <= self.step < self.steps
        if not is_due or self.is_fixed:
            return
        weights = np.array(self.changes[-1].weights)
        chosen, positions = self._choose_sources(weights), dict(self._measured_rows)

        def measure() -> tuple[Measurement | None, int, list[int | None]]:
            own = self._measure(chosen, positions) if self._has_trained() else None
            return own, self._quota.step, [*map(self.sampler.size, self._sources)]

        found, drawn, sizes = zip(*_on_all_ranks(measure), strict=True)
        if all(found):
            rows_left = weights * (self.steps - self.step) * self.batch_size * self.sampler.ranks
            epochs_left = rows_left / [size or np.inf for size in sizes[0]]
            slopes = np.mean([each.slopes for each in found], axis=0)
            weights = self._rule.update(weights, chosen, slopes, epochs_left)
            target_loss = float(np.mean([each.target_loss for each in found]))
            # Batches that a loader has already fetched keep the weights that they were drawn by.
            first = max(self.step, self.changes[-1].step, *drawn)
            self.changes.append(WeightChange(first, weights.tolist(), target_loss))
            self._measured_rows = positions
        self._measured_at = self.step
        self._warn_of_small_target()

    def finish(self) -> None:
        should_have_learned = self.steps > self.interval and not self.is_fixed
        if should_have_learned and len(self.changes) == 1:
            self.live.require_change(self.step)

    def shares(self) -> list[float]:
        drawn = self._drawn()
        return (drawn / drawn.sum() if drawn.any() else self._bounds.start).tolist()

    def summaries(self) -> list[SourceSummary]:
        sizes = map(self.sampler.size, self._sources)
        epochs = [size and count / size for count, size in zip(self._drawn(), sizes, strict=True)]
        columns = self.shares(), self.changes[-1].weights, *self._bounds, self._rule.t_statistics()
        return [SourceSummary(*row) for row in zip(*columns, epochs, strict=True)]

    def state_dict(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "batch_size": self.batch_size,
            "ranks": self.sampler.ranks,
            "seed": self.sampler.seed,
            "changes": [change._asdict() for change in self.changes],
            "rule": self._rule.state_dict(),
            "measured_at": self._measured_at,
            "measured_rows": self._measured_rows,
            "model": self.live.state_dict(),
            "has_warned": self._has_warned,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if missing := self.state_dict().keys() - state.keys():
            raise KeyError(*sorted(missing))
        datasets = sorted(state["measured_rows"])
        if (state["batch_size"], datasets) != (self.batch_size, sorted(self._measured_rows)):
            raise ConfigError(
                f"The saved mixture has batch_size={state['batch_size']} and reads "
                f"{', '.join(datasets)}. Build this one in the same way."
            )
        changes = [WeightChange(**change) for change in state["changes"]]
        self._rule.load_state_dict(state["rule"])
        self.live.load_state_dict(state["model"])
        self.step, self.changes, self._has_warned = state["step"], changes, state["has_warned"]
        self._measured_at, self._measured_rows = state["measured_at"], state["measured_rows"]
        self.sampler.reopen(state["seed"], self.sampler.rank, state["ranks"])
        self._quota = Quota(self.changes, self.batch_size * self.sampler.ranks)

    def _read(self, step: int, whole: bool = False) -> list[Any]:
        self._quota.seek(step)
        return self.sampler.training_rows(self._quota.next_batch(), step, whole)

    def _drawn(self) -> np.ndarray:
        """Count the rows of each source that all ranks have trained on."""
        return np.array(self._quota.drawn_before(self.step))

    def _choose_sources(self, weights: np.ndarray) -> list[int]:
        """Pick the sources to measure. Those with large weights are picked more often."""
        if len(self._free) <= SOURCES_AT_ONCE:
            return self._free.tolist()
        odds = weights[self._free] + 1 / len(weights)
        rng = np.random.default_rng([self.sampler.seed, self.step])
        return rng.choice(self._free, SOURCES_AT_ONCE, replace=False, p=odds / odds.sum()).tolist()

    def _has_trained(self) -> bool:
        try:
            return self.live.has_changed(self.step)
        except NonFiniteError as error:
            suspects = self._sources_with_bad_values()
            where = f"Recent examples of the {' and the '.join(suspects)} hold NaN or infinity."
            remedy = "Lower the learning rate, and check the loss on each source."
            raise NonFiniteError(f"{error} {where if suspects else remedy}") from None

    def _sources_with_bad_values(self) -> list[str]:
        """Search the rows that were trained on since the last measurement."""
        before, now = (self._quota.drawn_before(step) for step in (self._measured_at, self.step))
        with self.sampler.seeded(MEASURING, self.step):
            spans = zip(self._sources, map(range, before, now), strict=True)
            return [label for label, span in spans if self.sampler.has_bad_values(label, span)]

    def _measure(self, chosen: list[int], positions: dict[str, int]) -> Measurement:
        """Measure on the rows from `positions` on, and move those past the rows that were read."""
        sources = [self._sources[index] for index in chosen]
        per_source = min(max(2 * self.batch_size // len(sources), FEWEST_ROWS), self.batch_size)
        per_target = min(max(self.batch_size // len(self._targets), FEWEST_ROWS), self.batch_size)

        def batches(labels: list[str], count: int) -> dict[str, Any]:
            read, device = self.sampler.measuring_batch, self.live.device
            return {
                label: self.convert_batch(read(label, positions[label], count, device))
                for label in labels
            }

        def measure(per_source: int, per_target: int) -> Measurement:
            both = batches(sources, per_source), batches(self._targets, per_target)
            model, optimizer = self.live.model, self.live.optimizer
            return measure_slopes(model, self._loss, optimizer, *both, check_graph=not self.step)

        with self.sampler.seeded(MEASURING, self.step):
            try:
                found = measure(per_source, per_target)
            except NonFiniteError:  # a few rows may have no label where a whole batch has some
                found = measure(self.batch_size, self.batch_size)
        counts = dict.fromkeys(sources, per_source) | dict.fromkeys(self._targets, per_target)
        for label, count in counts.items():
            positions[label] += count * self.sampler.ranks
        return found

    def _warn_of_small_target(self) -> None:
        size = sum(self.sampler.size(label) or np.inf for label in self._targets)
        needed = max(FEWEST_TARGET_EXAMPLES, TARGET_EXAMPLES_PER_SOURCE * len(self._free))
        if size < needed and not (self._has_warned or self.is_fixed):
            self._has_warned = True
            warnings.warn(
                f"The target has only {size} examples for {len(self._free)} weights, which "
                f"will overfit it. Give it at least {needed}, merge similar sources, or narrow "
                "floor and cap. Judge the result on other held-out data.",
                BilevelWarning,
                stacklevel=4,
            )


def _on_all_ranks(function: Callable[[], Any]) -> list[Any]:
    """Return every rank's result. One rank's error is raised on all, so that none waits."""
    if not sharding.is_sharded(None):
        return [function()]
    try:
        own = function()
    except BilevelError as error:
        own = error
    results, _ = sharding.from_every_rank([own])
    for result in results:
        if isinstance(result, BilevelError):
            raise result
    return results
