"""The user's handle on a data mixture: its batches, its weights and its stored state."""

import copy
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.utils.data import IterableDataset

from bilevel.mixture.explanation import draw_weights, sentence
from bilevel.mixture.learner import MixtureLearner
from bilevel.mixture.sampler import Collate
from bilevel.mixture.slopes import MeanLoss
from bilevel.mixture.weights import PerSource, read_bounds
from solvers.errors import BilevelWarning, ConfigError, ProblemError
from solvers.settings import whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1


class Mixture:
    """Batches from several sources, in proportions that are learned while your own loop trains.

    Every few batches it measures how much a step on each source would lower the loss on `target`,
    and shifts weight to the sources that help. It never changes the model, its gradients or
    buffers, the optimiser or the global random generators.

    Args:
        model: The module that your loop trains.
        loss: A function `(model, batch)` that returns the batch's mean loss.
        sources: Datasets by name. Each is map-style or iterable, and starts again when it ends.
        target: A held-out dataset whose loss is to be low, or a dict of several that count equally.
        optimizer: Your optimiser, whose step sizes enter the measurement. A trainer's callback
            supplies it. Without one, plain gradients are compared.
        batch_size: The examples in a batch, on each rank.
        steps: The batches in the whole run. With gradient accumulation, count every batch.
        collate_fn: Turns a list of examples into a batch, as in a `DataLoader`.
        seed: Fixes the order of the data, and what the datasets draw from the global generators.
            The default is torch's initial seed.
        weights: The starting weights by source, in any scale. They are equal if left out. A source
            that starts at zero stays at its floor.
        floor: The least share of a source: one number for all, or a dict for some. The default is
            2% of the starting weight. Equal floors and caps give a fixed mixture at no cost.
        cap: The largest share of a source, in the same forms.
        interval: The batches between two measurements. Each takes the time of three to five
            batches.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: MeanLoss,
        sources: Mapping[str, Any],
        target: Any,
        optimizer: torch.optim.Optimizer | None = None,
        *,
        batch_size: int,
        steps: int,
        collate_fn: Collate | None = None,
        seed: int | None = None,
        weights: PerSource = None,
        floor: PerSource = None,
        cap: PerSource = None,
        interval: int = 20,
    ) -> None:
        if not (isinstance(sources, Mapping) and sources):
            raise ProblemError('sources must be a dict of datasets by name, as in {"web": web}.')
        if not all(isinstance(name, str) for name in sources):
            raise ProblemError(f"The names of sources must be strings, not {list(sources)[:3]}.")
        if not callable(loss):
            raise ProblemError(f"loss must be a function (model, batch), not {loss!r}.")
        self._names = list(sources)
        self._learner = MixtureLearner(
            model,
            loss,
            {f"source {name!r}": data for name, data in sources.items()},
            _labelled_targets(target),
            collate_fn,
            read_bounds(self._names, weights, floor, cap),
            batch_size=whole_number("batch_size", batch_size, least=1),
            steps=whole_number("steps", steps, least=1),
            interval=whole_number("interval", interval, least=1),
            seed=torch.initial_seed() if seed is None else whole_number("seed", seed, least=0),
        )
        self._learner.live.use_optimizer(optimizer)
        if steps <= interval and not self._learner.is_fixed:
            warnings.warn(
                f"With steps={steps} and interval={interval}, the weights would never be updated. "
                "steps counts the batches of the whole run. For so short a run, lower interval.",
                BilevelWarning,
                stacklevel=2,
            )

    def __len__(self) -> int:
        return self._learner.steps

    def __iter__(self) -> Iterator[Any]:
        """Yield the batches that remain, on the model's device."""
        learner = self._learner
        if learner.step >= learner.steps:
            message = f"All {learner.steps} batches have been drawn. steps counts the whole run."
            warnings.warn(message, BilevelWarning, stacklevel=2)
            return
        learner.start()
        while learner.step < learner.steps:
            learner.update_if_due()
            yield learner.next_batch()
        learner.finish()

    @property
    def weights(self) -> dict[str, float]:
        """Each source's share of the examples so far. Train a fresh model on these."""
        return dict(zip(self._names, self._learner.shares(), strict=True))

    @property
    def history(self) -> list[dict[str, Any]]:
        """Every change of the weights, from the starting ones on.

        Each has the `step` from which it holds, the `weights` by source, and the `target_loss` on
        the batch that was measured, which is `None` at the start.
        """
        return [
            change._asdict() | {"weights": dict(zip(self._names, change.weights, strict=True))}
            for change in self._learner.changes
        ]

    def explain(self) -> dict[str, str]:
        """Say in a sentence what became of each source, and how strong the evidence was."""
        summaries = zip(self._names, self._learner.summaries(), strict=True)
        return {name: sentence(name, summary) for name, summary in summaries}

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the weights and the target's loss over the run, and save the figure to `path`."""
        figure = draw_weights(self._names, self._learner.changes, self._learner.step)
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure

    def dataset(self) -> IterableDataset[Any]:
        """Return the examples one by one, for a trainer that has one of the two callbacks."""
        from bilevel.mixture.trainers import MixtureDataset

        return MixtureDataset(self._learner)

    def transformers_callback(self) -> Any:
        """Return the callback for a `transformers.Trainer` that trains on `dataset()`."""
        from bilevel.mixture.trainers import transformers_callback

        return transformers_callback(self, self._learner)

    def lightning_callback(self) -> Any:
        """Return the callback for a Lightning `Trainer` that trains on a loader of `dataset()`."""
        from bilevel.mixture.trainers import lightning_callback

        return lightning_callback(self, self._learner)

    def state_dict(self) -> dict[str, Any]:
        """Return all that the remaining batches depend on, as plain values that fit in JSON."""
        state = copy.deepcopy(self._learner.state_dict())
        return {"version": VERSION, "sources": list(self._names), **state}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from `state_dict()` of a mixture with the same sources and batch size."""
        if (version := state.get("version")) != VERSION or "sources" not in state:
            raise ConfigError(
                f"This is not a Mixture state of version {VERSION}: its version is {version!r}. "
                "If a newer bilevel wrote it, upgrade."
            )
        if state["sources"] != self._names:
            raise ConfigError(
                f"The saved mixture has the sources {state['sources']}, not {self._names}. Give "
                "the same sources in the same order."
            )
        try:
            self._learner.load_state_dict(copy.deepcopy(state))
        except (KeyError, TypeError) as error:
            raise ConfigError(f"The Mixture state is incomplete: {error}.") from None


def _labelled_targets(target: Any) -> dict[str, Any]:
    if not isinstance(target, Mapping):
        return {"target": target}
    if not target:
        raise ProblemError("target is empty. Give a held-out dataset, or a dict of them by name.")
    return {f"target {name!r}": data for name, data in target.items()}
