"""The config of the `barfi` command, and the job through which the command runs a training."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import PositiveInt, SerializeAsAny, ValidationInfo, field_validator, model_validator

from bilevel import BilevelError, ConfigError, Settings, resolve_solver
from bilevel.config import nearest
from bilevel.config.code import call
from bilevel.config.experiment import Experiment, Source
from bilevel.runs.job import Job
from bilevel.storage.checkpoints import load_checkpoint
from bilevel.storage.folder import CONFIG
from rl_tasks.catalogue import TASKS
from rl_tasks.ppo.actor import NeuralPolicy
from rl_tasks.presets import given_settings, implied_learner
from rl_tasks.run import Row, Run
from rl_tasks.settings import AS_FIRST_RELEASED, OWN_SETTINGS, TrainingSettings
from rl_tasks.task import Task
from rl_tasks.training import METHODS, Training


class TrainingConfig(Experiment):
    """The arguments of `train`. The preset fills in whatever is left out."""

    code_key: ClassVar[str] = "task"

    threads: PositiveInt | None = 1
    """The number of CPU threads for each run."""
    task: str
    """A built-in task, or a function that returns a `Task`, as `file.py:function`."""
    method: str = "barfi"
    """`barfi`, or one of the baselines in `barfi train --help`."""
    preset: Literal["default", "paper"] = "default"
    """The preset that supplies whatever `solver` and `settings` leave out."""
    episodes: PositiveInt | None = None
    """The number of episodes to train for. Without this or `steps`, the task's own budget
    applies."""
    steps: PositiveInt | None = None
    """The number of environment steps to train for, in place of `episodes`."""
    device: str | None = None
    """Where the networks compute, such as `cuda`. A run may resume elsewhere. GPUs are untested."""
    settings: TrainingSettings | None = None
    """A table of training settings, which override the preset's."""
    solver: SerializeAsAny[Settings] | None = None
    """BARFI's solver. The baselines ignore it, so one config serves every method."""

    @field_validator("task", "method")
    @classmethod
    def _known(cls, name: str, info: ValidationInfo) -> str:
        if info.field_name == "task" and ":" in name:
            return name
        options = TASKS if info.field_name == "task" else METHODS
        if (plain := name.strip().lower().replace("_", "-")) not in options:
            raise ValueError(f"unknown {info.field_name} {name!r}. {nearest(name, options)}")
        return plain

    @field_validator("solver", mode="before")
    @classmethod
    def _chosen(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            given = {"name": "neumann", **given}
        return None if given is None else resolve_solver(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.arguments and self.task in TASKS:
            raise ValueError("arguments: a built-in task takes none. Did you mean 'settings'?")
        if self.steps and self.episodes:
            raise ValueError("steps: a run has one budget. Give steps or episodes, not both.")
        if self.tune and {"task", "preset"} & self.tune.space.keys():
            raise ValueError("tune.space: a study has one task and one preset. Run one for each.")
        return self

    @classmethod
    def load(
        cls, source: Source, changes: Mapping[str, Any] | None = None, *, run_code: bool = False
    ) -> Self:
        """Load a config. `steps` or `episodes` in `changes` replaces either one in the source."""
        changes = changes or {}
        if changes.get("steps") or changes.get("episodes"):
            changes = {"steps": None, "episodes": None, **changes}
        return super().load(source, changes, run_code=run_code)

    @property
    def length_key(self) -> str:
        return "episodes" if self.steps is None else "steps"

    def start(self) -> Training:
        task = TASKS.get(self.task) or call(self.task, self.arguments, self.seed)
        if not isinstance(task, Task):
            raise ConfigError(f"{self.task} must return a Task, not {type(task).__name__}.")
        solver = self.solver if self.method == "barfi" else None
        given = solver and solver.model_dump(exclude_unset=True)
        settings = given_settings(self.settings)
        if self.tune and not settings.get("learner"):  # a searched setting counts as a given one
            searched = [key.removeprefix("settings.") for key in self.tune.space]
            settings["learner"] = implied_learner([*settings, *searched])
        return Training(
            task,
            self.method,
            given,
            self.seed,
            self.episodes,
            self.preset,
            settings,
            steps=self.steps,
            device=self.device,
        )

    def resolved(self) -> Self:
        training = self.start()
        training.close()
        keys = ("episodes", "settings", "solver")
        return self.model_copy(update={key: getattr(training, key) for key in keys})

    def identity(self) -> dict[str, Any]:
        """Leave out the settings that the run ignores, so that older configs still match."""
        identity = super().identity()
        ignored = {k for k, v in AS_FIRST_RELEASED.items() if identity.get(f"settings.{k}") == v}
        if not self.task.startswith("mountaincar"):  # elsewhere it only changes other settings
            ignored.add("revision")
        if identity.get("settings.learner") != "ppo":
            ignored |= {"learner", *OWN_SETTINGS["ppo"]}
        ignored = {"device", *(f"settings.{name}" for name in ignored)}
        return {key: value for key, value in identity.items() if key not in ignored}


class TrainingJob(Job):
    config_type = TrainingConfig
    metric = "return"
    direction = "maximize"

    def __init__(self, config: TrainingConfig) -> None:
        self.training = config.start()
        self.learns_reward = config.method == "barfi"

    @property
    def progress(self) -> int:
        return self.training.progress

    @property
    def diverged(self) -> bool:
        return self.training.diverged

    def advance(self) -> list[Row]:
        return self.training.advance()

    def close(self) -> None:
        self.training.close()

    def state_dict(self) -> dict[str, Any]:
        return self.training.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.training.load_state_dict(state)

    def summary(self) -> dict[str, Any]:
        run = self.training.result()
        return {
            "mean_return_last_100": float(run.returns[-100:].mean()) if run.history else None,
            "env_steps": run.env_steps,
            "trust": run.trust,
            "report": run.explain(),
        }

    def result(self) -> dict[str, Any]:
        run = self.training.result()
        learned: dict[str, Any] = {"policy": run.policy.network.state_dict()}
        if isinstance(run.policy, NeuralPolicy):
            learned |= run.policy.constants()
        if self.learns_reward:
            learned |= {"reward": run.reward.module.state_dict(), "discount": run.reward.discount}
        return learned


def stored_choices(folder: Path) -> dict[str, Any]:
    """Return a stored run's or study's learner and revision. The learner defaults to replay."""
    settings = TrainingConfig.load(folder / CONFIG).settings if (folder / CONFIG).exists() else None
    if settings is None:
        return {}
    return {"learner": settings.learner or "replay", "revision": settings.revision}


def saved_run(folder: Path) -> Run:
    """Load the run in a folder from its latest checkpoint."""
    saved = load_checkpoint(folder)
    if saved is None:
        raise BilevelError(
            f"{folder} holds no checkpoint. Give the folder of one run, or of one of its seeds."
        )
    config = TrainingConfig.load(folder / CONFIG, run_code=True)
    training = config.model_copy(update={"device": None}).start()
    training.load_state_dict(saved["states"][0])
    return training.result()
