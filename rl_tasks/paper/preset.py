"""The `paper` preset: the method and the settings of Gupta et al. (2023)."""

from typing import Any

from bilevel import ConfigError
from rl_tasks.paper.collector import Entry
from rl_tasks.settings import AS_FIRST_RELEASED

Values = dict[str, Any]

_METHOD: Values = {
    "optimizer": "rmsprop",
    "adam_decay": 0.999,
    "baseline": "none",
    "warmup_learning": True,
    "inner_steps": 15,
    "batch_episodes": 1,
    "curvature_episodes": 15,
    "mean_entropy": True,
    "clip_ratio": False,
    "reward_heads": "random",
    "initial_trust": 1.0,
    "scale_rewards": False,
    "normalise_hypergradient": False,
    "trace_decay": 0.0,
    "authors_details": True,
    "trust_lr": None,
}
# fmt: off
_COLUMNS =                  ("gridworld", "cartpole", "mountaincar", "halfcheetah")
_TABLE = {
    "policy_lr":            (1e-3,        1e-3,       0.015625,      7.5e-5),
    "reward_lr":            (5e-3,        1e-3,       0.0625,        2.5e-3),
    "discount_lr":          (5e-3,        5e-3,       0.0625,        0.0),
    "entropy":              (0.25,        1.0,        0.0,           0.0),
    "reward_penalty":       (0.0625,      0.0,        0.0,           0.0625),
    "discount_penalty":     (4.0,         4.0,        0.25,          0.0),
    "buffer_episodes":      (1000,        10_000,     50,            50),
    "warmup_episodes":      (150,         150,        50,            30),
    "neumann_step":         (5e-4,        5e-4,       1e-3,          5e-4),
    "reinforce_lr":         (1e-3,        1e-3,       0.125,         5e-4),
    "actor_critic_lr":      (1e-3,        5e-4,       0.03125,       2.5e-4),
    "reinforce_entropy":    (0.25,        1.0,        0.0,           0.0),
    "actor_critic_entropy": (0.25,        0.0,        0.25,          0.0),
    "reinforce_every":      (3,           3,          3,             1),
}
# fmt: on
_EXCEPTIONS: dict[str, Values] = {
    "cartpole-misaligned": {"entropy": 0.25},
    "mountaincar-aligned": {"policy_lr": 0.0625, "entropy": 0.25},
    "mountaincar-partial": {"buffer_episodes": 10},
    "halfcheetah": {
        "optimizer": "adam",
        "baseline": "average",
        "normalise_gradient": True,
        "reward_heads": "scalar",
    },
}
_SWEPT: dict[str, Values] = {
    "cartpole-aligned": {
        "discount_lr": 0.004,
        "discount_penalty": 16.0,
        "reward_penalty": 0.25,
        "neumann_step": 1e-4,
    },
    "cartpole-misaligned": {"discount_lr": 0.004},
    "mountaincar-aligned": {"reinforce_lr": 0.0625, "reinforce_entropy": 0.25},
    "mountaincar-partial": {
        "reward_lr": 0.015625,
        "discount_lr": 0.03125,
        "discount_penalty": 0.06125,
    },
}
"""Values from the authors' sweeps that override the tables above. configs/paper/ has the sweeps."""


def settings(entry: Entry, revision: int | None) -> Values:
    values = _values(entry, revision)
    del values["neumann_step"]
    return values


def neumann(entry: Entry, revision: int) -> Values:
    step = _values(entry, revision)["neumann_step"]
    return {"max_iter": 5, "step": step, "whole_series": revision > 1}


def _values(entry: Entry, revision: int | None) -> Values:
    if entry.environment not in _COLUMNS:
        raise ConfigError(
            'preset: "paper" has settings for the built-in tasks only. Use preset="default".'
        )
    column = _COLUMNS.index(entry.environment)
    values = _METHOD | {name: row[column] for name, row in _TABLE.items()}
    values |= _EXCEPTIONS.get(entry.name) or _EXCEPTIONS.get(entry.environment, {})
    warmup = values["warmup_episodes"]
    if revision == 1:
        return (
            values | AS_FIRST_RELEASED | {"trust_lr": values["reward_lr"], "warmup_steps": warmup}
        )
    steps = 0 if entry.environment == "mountaincar" else warmup
    values |= {"warmup_episodes": warmup + 5, "warmup_steps": steps}
    if entry.name == "mountaincar-partial":  # the authors' 10 episodes less the 3 fresh ones
        values["curvature_episodes"] = 7
    return values | _SWEPT.get(entry.name, {})
