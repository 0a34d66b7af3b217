"""Chooses the learner, and fills in the settings and solver that the user left out.

The `default` preset is here. It depends on a task's environment, and never on its heuristics. The
`paper` preset is in `paper/preset.py`.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from gymnasium.spaces import Discrete

import bilevel
from bilevel import BilevelWarning, ConfigError
from rl_tasks.catalogue import unknown
from rl_tasks.paper import preset as paper_preset
from rl_tasks.paper.collector import Entry
from rl_tasks.ppo.algorithm import PPO_METHODS
from rl_tasks.settings import OWN_SETTINGS, TrainingSettings
from rl_tasks.task import AnyEnv, spaces_of

PRESETS = ("default", "paper")
Values = dict[str, Any]

_PPO: Values = {"policy_lr": 0.0015, "entropy": 0.0, "advantage_decay": 0.95}
"""PPO's defaults, which are the same for every task."""

_DEFAULT: dict[str, Values] = {
    "gridworld": {
        "fresh_episodes": 10,
        "batch_episodes": 10,
        "curvature_episodes": 20,
        "policy_lr": 0.005,
        "reward_lr": 0.004,
        "trust_lr": 0.04,
        "initial_trust": 0.0,
        "entropy": 0.008,
        "reinforce_lr": 0.1,
        "actor_critic_lr": 0.3,
    },
    "cartpole": {
        "fresh_episodes": 5,
        "policy_lr": 0.0003,
        "adam_decay": 0.999,
        "reward_lr": 0.0004,
        "entropy": 0.008,
        "reinforce_lr": 0.003,
        "actor_critic_lr": 0.001,
    },
    "mountaincar": {
        "fresh_episodes": 5,
        "policy_lr": 0.04,
        "initial_trust": 1.0,
        "reward_lr": 0.01,
        "entropy": 0.008,
        "reinforce_lr": 0.01,
        "actor_critic_lr": 0.01,
    },
    "halfcheetah": {
        "warmup_episodes": 9,
        "policy_lr": 0.00015,
        "entropy": 0.0,
        "reward_heads": "scalar",
        "trust_lr": 0.002,
        "scale_rewards": False,
        "discount_lr": 0.0,
        "buffer_episodes": 15,
        "reinforce_lr": 0.003,
        "actor_critic_lr": 0.001,
    },
}
"""The replay learner's defaults for each built-in environment."""

_OWN: dict[str, Values] = {
    "one-hot features": {
        "fresh_episodes": 10,
        "inner_steps": 10,
        "batch_episodes": 10,
        "curvature_episodes": 40,
        "buffer_episodes": 100,
        "policy_lr": 0.06,
        "trust_lr": 0.01,
        "reward_lr": 0.001,
        "reinforce_lr": 0.1,
        "actor_critic_lr": 0.1,
    },
    "random features": {
        "buffer_episodes": 12,
        "inner_steps": 10,
        "policy_lr": 0.012,
        "max_log_ratio": 0.2,
        "advantage_decay": 0.9,
        "entropy": 0.001,
        "trust_lr": 0.025,
        "reward_lr": 0.001,
    },
    "own network": {"policy_lr": 0.001, "reinforce_lr": 0.003, "actor_critic_lr": 0.003},
}
"""The replay learner's defaults for a user's task, by the kind of input that the policy reads."""

_ON_FISHER: Values = {"max_iter": 4, "damping": 0.1}
"""The solver's defaults under PPO. More iterations would only reach directions that are mostly
noise."""

_DAMPING = {"cartpole": 10.0, "halfcheetah": 1e5}
"""The replay learner's damping where 1 is too little: negative advantages make the inner Hessian
indefinite."""


def given_settings(changes: Mapping[str, Any] | TrainingSettings | None) -> Values:
    """Validate the user's settings, and return only those that were given."""
    if not isinstance(changes, Mapping | TrainingSettings | None):
        raise ConfigError(f"settings must be a mapping from names to values, not {changes!r}.")
    if not isinstance(changes, TrainingSettings):
        changes = TrainingSettings(**(changes or {}))
    return changes.model_dump(exclude_unset=True)


def implied_learner(names: Collection[str]) -> str | None:
    """Return the learner that alone reads some of the named settings, if there is one."""
    own = {learner: sorted(OWN_SETTINGS[learner] & {*names}) for learner in OWN_SETTINGS}
    if all(own.values()):
        raise ConfigError(
            f"settings: {own['ppo'][0]} is for the learner 'ppo', and {own['replay'][0]} for the "
            "learner 'replay'. Remove one, or say which you want with the setting learner."
        )
    return next((learner for learner in own if own[learner]), None)


def required_learner(method: str, preset: str, given: Values) -> str | None:
    """Return the learner that the arguments call for, or None if they leave the choice open."""
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    if method != "barfi":
        return "ppo" if method in PPO_METHODS else "replay"
    if given.get("learner") or preset == "paper":
        return given.get("learner") or "replay"
    if given.keys() == TrainingSettings.model_fields.keys():  # all keys given: ignore defaults
        given = TrainingSettings(**given).model_dump(exclude_defaults=True)
        return implied_learner(given) or "replay"
    return implied_learner(given)


def settings_for(
    entry: Entry, env: AnyEnv, method: str, learner: str, preset: str, given: Values
) -> TrainingSettings:
    """Merge the given settings over the preset's. Warn of any that BARFI's learner ignores."""
    replay = _default(entry, env)
    if preset == "paper":
        replay = paper_preset.settings(entry, given.get("revision"))
    # PPO keeps the replay learner's values too, so that one config serves every method.
    values = {"replay": replay, "ppo": replay | _PPO}
    other = "ppo" if learner == "replay" else "replay"
    other_defaults = TrainingSettings(**values[other])
    if given.get("learner") == other:  # a stored config: drop the other learner's defaults
        given = {
            key: value for key, value in given.items() if value != getattr(other_defaults, key)
        }
    unread = [
        key
        for key in given
        if key in OWN_SETTINGS[other] and given[key] != getattr(other_defaults, key)
    ]
    if unread and method == "barfi":
        message = f"The learner {learner!r} does not read the settings {', '.join(unread)}."
        warnings.warn(message, BilevelWarning, stacklevel=2)
    return TrainingSettings(**{**values[learner], **given, "learner": learner})


def solver_for(entry: Entry, preset: str, settings: TrainingSettings, solver: Any) -> Any:
    """Return the solver, with the preset's value for each setting that the user left out."""
    if solver is None and settings.learner == "ppo":
        solver = "cg"
    elif solver is None:
        solver = "gmres" if settings.entropy_in_return else "neumann"
    resolved = bilevel.resolve_solver(solver)
    if settings.entropy_in_return and getattr(resolved, "needs_symmetry", False):
        raise ConfigError(
            f"solver: {resolved.name} needs a symmetric Hessian, and the update of "
            'entropy_in_return has none. Use solver="gmres".'
        )
    if not isinstance(solver, str | Mapping):
        return resolved
    damping = _DAMPING.get(entry.environment, 1.0)
    values: Values = {"max_iter": 5, "damping": damping, "step": 0.3 / damping}
    if preset == "paper" and resolved.name == "neumann":
        values = paper_preset.neumann(entry, settings.revision)
    if settings.learner == "ppo":
        values = _ON_FISHER
    known = {key: value for key, value in values.items() if key in type(resolved).model_fields}
    return bilevel.resolve_solver(known | resolved.model_dump(exclude_unset=True))


def _default(entry: Entry, env: AnyEnv) -> Values:
    if entry.environment in _DEFAULT:
        return _DEFAULT[entry.environment]
    discrete = isinstance(spaces_of(env)[0], Discrete)
    values = _OWN["one-hot features" if discrete else "random features"]
    return values if entry.task.policy is None else values | _OWN["own network"]
