"""The cases that `paper_results.py` runs, and the published figures that it compares with."""

from dataclasses import replace
from typing import Any

import rl_tasks
from rl_study.runs import PaperCase

SMALL = [name for name in rl_tasks.TASKS if not name.startswith("halfcheetah")]
DISTINCT = [name for name in SMALL if name != "cartpole-aligned"]
"""The small tasks without cartpole-aligned, which under `default` mirrors cartpole-misaligned."""
BASELINES = [method for method in rl_tasks.METHODS if method.startswith(("reinforce", "actor"))]
CHEETAH_EPISODES = 2000
TUNING_SEEDS = range(1000, 1003)
"""Settings were chosen on seeds from 1000 up. Every other group reports on seeds from 0."""

FIXED_REWARD: dict[str, Any] = {"trust_lr": 0, "reward_lr": 0, "discount_lr": 0}

PUBLISHED = {
    "cartpole-aligned": {"barfi": 487.2, "naive": 498.9, "potential": 8.98},
    "cartpole-misaligned": {"barfi": 475.5, "naive": 9.04, "potential": 500},
    "mountaincar-aligned": {"barfi": 0.99, "naive": 0.99, "potential": 0.0},
    "mountaincar-partial": {"barfi": 0.90, "naive": 0.63, "potential": 0.0},
}
"""The returns in Gupta et al. (2023), where each figure is the best of a sweep."""


def paper() -> list[PaperCase]:
    return [PaperCase(name, range(20), preset="paper", label="barfi") for name in PUBLISHED]


def paper_baselines() -> list[PaperCase]:
    """REINFORCE under its published settings, with more seeds where we disagree."""
    cases = []
    for name in PUBLISHED:
        for method in ("reinforce-naive", "reinforce-potential"):
            seeds = 10 if (name, method) == ("mountaincar-partial", "reinforce-naive") else 3
            cases.append(PaperCase(name, range(seeds), method, preset="paper", label=method))
    return cases


def paper_velocity() -> list[PaperCase]:
    """Potential shaping, but with a heuristic that reads the velocity before the step."""
    method = "reinforce-potential"
    case = PaperCase("mountaincar-partial", range(3), method, preset="paper", label=method)
    return [replace(case, settings=case.training(0).settings.model_dump() | {"revision": 1})]


def paper_halfcheetah() -> list[PaperCase]:
    return [
        PaperCase("halfcheetah-4x", range(3), method, preset="paper", label=method)
        for method in ("barfi", "reinforce-naive")
    ]


def targets() -> list[PaperCase]:
    """BARFI on the small tasks. This group and the later ones use the `default` preset."""
    return [PaperCase(name, range(20), label="barfi") for name in DISTINCT]


def halfcheetah() -> list[PaperCase]:
    ways: dict[str, dict[str, Any]] = {
        "barfi": {},
        "unrolled": {"solver": "unrolled"},
        "reinforce-naive": {"method": "reinforce-naive"},
        # The sweep's runs are short, and over a long one its second best may win.
        "naive, step 0.001": {"method": "reinforce-naive", "settings": {"reinforce_lr": 0.001}},
    }
    return [
        PaperCase(name, range(3), episodes=CHEETAH_EPISODES, label=label, **way)
        for name in ("halfcheetah-4x", "halfcheetah-1x")
        for label, way in ways.items()
    ]


def baselines() -> list[PaperCase]:
    """The baselines. Those on MountainCar's heuristics are in `paper_baselines`."""
    return [
        PaperCase(name, range(5), method, label=method)
        for name in DISTINCT
        for method in BASELINES
        if method == "reinforce-primary" or not name.startswith("mountaincar")
    ]


def departures() -> list[PaperCase]:
    """`default` with one departure from the paper undone, on the task where they matter most."""
    changes: dict[str, dict[str, Any]] = {
        "default": {},
        "no value baseline": {"baseline": "none"},
        "no clipped ratio": {"clip_ratio": False},
        "random reward heads": {"reward_heads": "random"},
        "unscaled rewards": {"scale_rewards": False},
        "reward fixed at r_p": {**FIXED_REWARD, "initial_trust": 0},
        "reward fixed at r_p + r_aux": {**FIXED_REWARD, "initial_trust": 1},
    }
    return [
        PaperCase("mountaincar-partial", range(5), settings=change, episodes=300, label=label)
        for label, change in changes.items()
    ]


STEP_SIZES = {
    "gridworld": (0.01, 0.03, 0.1, 0.3, 1.0),
    "cartpole": (0.0001, 0.0003, 0.001, 0.003, 0.01),
    "mountaincar": (0.003, 0.01, 0.03, 0.1, 0.3),
}


def tuning() -> list[PaperCase]:
    """The sweep that chose the baselines' learning rates.

    Like BARFI, each learner gets one rate for an environment: the best over its tasks and rewards.
    """

    def swept(base: PaperCase, rates: tuple[float, ...]) -> list[PaperCase]:
        key = f"{base.family}_lr"
        return [replace(base, settings={key: lr}, label=f"{base.method} {lr}") for lr in rates]

    cases = []
    for name in SMALL:
        for method in BASELINES:
            cases += swept(
                PaperCase(name, TUNING_SEEDS, method), STEP_SIZES[name.partition("-")[0]]
            )
    cheetah = PaperCase("halfcheetah-1x", TUNING_SEEDS[:1], "reinforce-naive", episodes=300)
    return cases + swept(cheetah, (0.0003, 0.001, 0.003, 0.01))


_PAPER = (paper, paper_baselines, paper_velocity, paper_halfcheetah)
_DEFAULT = (targets, halfcheetah, baselines, departures, tuning)
GROUPS = {group.__name__: group for group in (*_PAPER, *_DEFAULT)}
