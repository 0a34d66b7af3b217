"""A mixture as a dataset and a callback, for `transformers.Trainer` and Lightning.

The dataset only draws examples by the current weights, because a loader reads ahead. The callback
tells the mixture how far training has come, and that is when the weights change.
"""

import importlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch.utils.data import IterableDataset, get_worker_info

from bilevel.extras import require
from bilevel.mixture.learner import LoaderPlan, MixtureLearner
from solvers.errors import ConfigError, ProblemError

if TYPE_CHECKING:
    from bilevel.mixture.mixture import Mixture

_STATE_KEY = "bilevel.Mixture"


class MixtureDataset(IterableDataset[Any]):
    """The examples of a mixture's batches, one by one."""

    def __init__(self, learner: MixtureLearner) -> None:
        self._learner = learner

    def __iter__(self) -> Iterator[Any]:
        learner = self._learner
        if get_worker_info() is not None:
            raise ProblemError(
                "A loader's workers would never see the mixture's new weights. Set num_workers=0, "
                "or dataloader_num_workers=0."
            )
        step = 0 if learner.loader_plan and learner.loader_plan.skips_trained else learner.step
        while step < learner.steps:
            if learner.loader_plan is None and step >= learner.interval:
                raise ProblemError(
                    "Nothing updates the weights of mixture.dataset(). Give the trainer "
                    "mixture.transformers_callback() or mixture.lightning_callback(). In a loop of "
                    "your own, iterate over the mixture itself."
                )
            yield from learner.rows(step, bool(learner.loader_plan and learner.loader_plan.splits))
            step += 1


def transformers_callback(mixture: "Mixture", learner: MixtureLearner) -> Any:
    require("transformers", "transformers")
    from transformers import TrainerCallback

    class MixtureTrainerCallback(TrainerCallback):
        def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
            steps = state.max_steps * args.gradient_accumulation_steps
            _require_same("batch_size", learner.batch_size, args.train_batch_size)
            _require_same("steps", learner.steps, steps)
            if state.global_step:
                mixture.load_state_dict(_saved_state(state.stateful_callbacks))
            learner.live.use_optimizer(given["optimizer"])
            learner.start()
            learner.loader_plan = LoaderPlan(skips_trained=not args.ignore_data_skip, splits=True)

        def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
            learner.step = state.global_step * args.gradient_accumulation_steps
            learner.update_if_due()
            if control.should_save:
                self.on_epoch_end(args, state, control)

        def on_epoch_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
            state.stateful_callbacks[_STATE_KEY] = mixture.state_dict()

        # The trainer may decide to save after an evaluation too, if that was its best so far.
        on_evaluate = on_epoch_end

    return MixtureTrainerCallback()


def lightning_callback(mixture: "Mixture", learner: MixtureLearner) -> Any:
    # Lightning ships under two names, and a trainer takes only its own package's callbacks.
    is_standalone = "pytorch_lightning" in sys.modules and "lightning" not in sys.modules
    if not is_standalone:
        require("lightning", "lightning")
    package = importlib.import_module("pytorch_lightning" if is_standalone else "lightning.pytorch")

    class MixtureCallback(package.Callback):  # type: ignore[misc, name-defined]
        state_key = _STATE_KEY

        def on_fit_start(self, trainer: Any, module: Any) -> None:
            if (steps := trainer.max_steps * trainer.accumulate_grad_batches) > learner.steps:
                _require_same("steps", learner.steps, steps)
            learner.live.use_optimizer(trainer.optimizers[0])
            learner.convert_batch = trainer.precision_plugin.convert_input
            with trainer.precision_plugin.forward_context():
                learner.start()
            learner.loader_plan = LoaderPlan(skips_trained=False, splits=False)

        def on_train_start(self, trainer: Any, module: Any) -> None:
            loader = trainer.train_dataloader
            if not isinstance(getattr(loader, "dataset", None), MixtureDataset):
                raise ConfigError("The trainer must train on DataLoader(mixture.dataset(), ...).")
            _require_same("batch_size", learner.batch_size, loader.batch_size)

        def on_train_batch_end(self, trainer: Any, *given: Any) -> None:
            learner.step += 1
            with trainer.precision_plugin.forward_context():
                learner.update_if_due()
            trainer.should_stop |= learner.step >= learner.steps

        def state_dict(self) -> dict[str, Any]:
            return mixture.state_dict()

        def load_state_dict(self, state: dict[str, Any]) -> None:
            mixture.load_state_dict(state)

    return MixtureCallback()


def _saved_state(states: dict[str, Any]) -> Any:
    if _STATE_KEY not in states:
        raise ConfigError(
            "This checkpoint holds no mixture. Resume from one that was saved with the mixture's "
            "callback, or load only the model and start a new run."
        )
    return states[_STATE_KEY]


def _require_same(name: str, own: int, trainers: int) -> None:
    if own != trainers:
        raise ConfigError(
            f"The mixture has {name}={own}, but the trainer's settings come to {trainers}. Give "
            f"Mixture {name}={trainers}."
        )
