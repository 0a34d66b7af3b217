"""What `paper_results.py` runs, and the figures that it is held against."""

from dataclasses import replace
from typing import Any

import rl_tasks
from rl_study.runs import Case

SMALL = [name for name in rl_tasks.TASKS if not name.startswith("halfcheetah")]
BASELINES = [method for method in rl_tasks.METHODS if method != "barfi"]
CHEETAH_EPISODES = 2000
TUNING_SEEDS = range(1000, 1003)
"""Settings were chosen on seeds from 1000 up. Every other group reports on seeds from 0."""

TARGETS = {
    "gridworld": 90,
    "cartpole": 490,
    "mountaincar-aligned": 0.99,
    "mountaincar-partial": 0.95,
}
CARTPOLE_WORST_SEED = 400
VARIANT_TARGET = 450
"""For CartPole with another solver or a rescaled heuristic."""

FIXED_REWARD: dict[str, Any] = {"trust_lr": 0, "reward_lr": 0, "discount_lr": 0}

PUBLISHED = {
    "cartpole-aligned": {"barfi": 487.2, "naive": 498.9, "potential": 8.98},
    "cartpole-misaligned": {"barfi": 475.5, "naive": 9.04, "potential": 500},
    "mountaincar-aligned": {"barfi": 0.99, "naive": 0.99, "potential": 0.0},
    "mountaincar-partial": {"barfi": 0.90, "naive": 0.63, "potential": 0.0},
}
"""Gupta et al. (2023), where each figure is the best of a sweep."""


def targets() -> list[Case]:
    cases = [Case(name, range(20), label="barfi") for name in SMALL]
    for solver in ("cg", "unrolled"):
        cases.append(Case("cartpole-misaligned", range(10), solver=solver, label=solver))
    for name in ("cartpole-aligned", "cartpole-misaligned"):
        for scale in (100, 0.01):
            settings = {"aux_scale": scale}
            cases.append(Case(name, range(5), settings=settings, label=f"r_aux × {scale}"))
    return cases


def halfcheetah() -> list[Case]:
    ways: dict[str, dict[str, Any]] = {
        "barfi": {},
        "unrolled": {"solver": "unrolled"},
        "reinforce-naive": {"method": "reinforce-naive"},
        # The sweep's runs are short, and over a long one its second best may win.
        "naive, step 0.001": {"method": "reinforce-naive", "settings": {"reinforce_lr": 0.001}},
    }
    return [
        Case(name, range(3), episodes=CHEETAH_EPISODES, label=label, **way)
        for name in ("halfcheetah-4x", "halfcheetah-1x")
        for label, way in ways.items()
    ]


def baselines() -> list[Case]:
    return [Case(name, range(5), method, label=method) for name in SMALL for method in BASELINES]


def paper() -> list[Case]:
    return [Case(name, range(5), preset="paper", label="paper preset") for name in SMALL]


def departures() -> list[Case]:
    """`default` with one departure from the paper undone, or with one part switched off."""
    changes: dict[str, dict[str, Any]] = {
        "default": {},
        "no value baseline": {"baseline": "none"},
        "no clipped ratio": {"clip_ratio": False},
        "start from r_p + r_aux": {"initial_trust": 1},
        "random reward heads": {"reward_heads": "random"},
        "unscaled rewards": {"scale_rewards": False},
        "raw hypergradient": {"normalise_hypergradient": False},
        "RMSprop": {"optimizer": "rmsprop"},
        "published schedule": {"fresh_episodes": 3, "inner_steps": 15, "batch_episodes": 1},
        "published penalties": {"discount_penalty": 4, "reward_penalty": 0.0625},
        "reward fixed at r_p": {**FIXED_REWARD, "initial_trust": 0},
        "reward fixed at r_p + r_aux": {**FIXED_REWARD, "initial_trust": 1},
    }
    solvers = {
        "published Neumann series": {"name": "neumann", "step": 5e-4, "damping": 0},
        "cg with damping 0.01": {"name": "cg", "damping": 0.01},
    }
    cases = []
    for name in ("gridworld-aligned", "cartpole-misaligned", "mountaincar-partial"):
        base = Case(name, range(5), episodes=300)
        cases += [replace(base, settings=change, label=text) for text, change in changes.items()]
        cases += [replace(base, solver=solver, label=text) for text, solver in solvers.items()]
    return cases


SENSITIVITY = {"inner_steps": (1, 5, 15), "step": (0.003, 0.3, 1.0), "max_iter": (1, 5, 20)}


def sensitivity() -> list[Case]:
    """On the paper's task for this, from r_p + r_aux, so that there is something to unlearn."""
    base = Case("gridworld-misaligned", range(5), episodes=500, settings={"initial_trust": 1})
    cases = []
    for setting, values in SENSITIVITY.items():
        for value in values:
            case = replace(base, label=f"{setting}={value}")
            if setting == "inner_steps":
                cases.append(replace(case, settings={**base.settings, setting: value}))
            else:
                cases.append(replace(case, solver={"name": "neumann", setting: value}))
    return cases


STEP_SIZES = {
    "gridworld": (0.01, 0.03, 0.1, 0.3, 1.0),
    "cartpole": (0.0001, 0.0003, 0.001, 0.003, 0.01),
    "mountaincar": (0.003, 0.01, 0.03, 0.1, 0.3),
}


def tuning() -> list[Case]:
    """The sweep behind the baselines' step sizes. Like BARFI, each learner gets the one setting
    for an environment that does best over all of its tasks and rewards."""

    def swept(base: Case, rates: tuple[float, ...]) -> list[Case]:
        key = base.lr_setting
        return [replace(base, settings={key: lr}, label=f"{base.method} {lr}") for lr in rates]

    cases = []
    for name in SMALL:
        for method in BASELINES:
            cases += swept(Case(name, TUNING_SEEDS, method), STEP_SIZES[name.partition("-")[0]])
    cheetah = Case("halfcheetah-1x", TUNING_SEEDS[:1], "reinforce-naive", episodes=300)
    return cases + swept(cheetah, (0.0003, 0.001, 0.003, 0.01))


GROUPS = {
    group.__name__: group
    for group in (targets, halfcheetah, baselines, paper, departures, sensitivity, tuning)
}
