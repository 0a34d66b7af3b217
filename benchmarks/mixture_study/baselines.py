"""Fixed mixtures: the simple choices, and two searches over whole training runs."""

from collections.abc import Sequence

import numpy as np
from measure.ledger import Ledger, Result
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score

from mixture_study.settings import SETTINGS
from mixture_study.training import fixed, train

TRIALS = 32
_SEARCH_SEED = 500


def weights_of(ledger: Ledger, name: str) -> dict[str, list[float]]:
    """Each baseline's mixture. The two searches share their runs, which see only validation."""
    setting = SETTINGS[name]()
    tried = np.array([_random_weights(len(setting.sources), trial) for trial in range(TRIALS)])
    losses = np.array([run["validation"] for run in search(ledger, name)])
    return {
        "equal": [1.0] * len(setting.sources),
        "by size": [float(len(source)) for source in setting.sources.values()],
        "target only": [float(source in setting.like_target) for source in setting.sources],
        "random search": tried[losses.argmin()].tolist(),
        "regression": _by_regression(tried, losses),
    }


def baseline(name: str, method: str, seed: int, *, weights: Sequence[float]) -> Result:
    """Train on a baseline's mixture. `method` only names the run in the ledger."""
    return fixed_mixture(name, weights, seed)


def search(ledger: Ledger, name: str) -> list[Result]:
    return [ledger.run(random_mixture, name, trial) for trial in range(TRIALS)]


def random_mixture(name: str, trial: int) -> Result:
    return fixed_mixture(name, _random_weights(len(SETTINGS[name]().sources), trial), _SEARCH_SEED)


def fixed_mixture(name: str, weights: Sequence[float], seed: int) -> Result:
    setting = SETTINGS[name]()
    return train(setting, seed, fixed(setting, weights, seed))


def _random_weights(sources: int, trial: int) -> list[float]:
    """From Dirichlet distributions that take turns, so that sparse and even mixtures both occur."""
    concentration = (1.0, 0.5, 1.0, 3.0)[trial % 4]
    return np.random.default_rng(trial).dirichlet([concentration] * sources).tolist()


def _by_regression(tried: np.ndarray, losses: np.ndarray) -> list[float]:
    """The mean of the 100 best of 20,000 mixtures by predicted loss (RegMix; Liu et al., 2025).

    Cross-validation chooses between a linear model and boosted trees.
    """

    def features(weights: np.ndarray) -> np.ndarray:
        return np.hstack([weights, np.sqrt(weights)])

    known = features(tried), np.log(losses)
    best = max(
        (RidgeCV(np.logspace(-4, 1, 11)), GradientBoostingRegressor(random_state=0)),
        key=lambda model: cross_val_score(model, *known, scoring="neg_mean_squared_error").mean(),
    )
    imagined = np.array([_random_weights(tried.shape[1], trial) for trial in range(20_000)])
    predicted = best.fit(*known).predict(features(imagined))
    return imagined[predicted.argsort()[:100]].mean(0).tolist()
