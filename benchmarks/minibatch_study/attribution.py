"""Each training example's effect on each of some test losses, beside dattri's influence functions.

The linear datamodeling score (Park et al., 2023) is the rank correlation, over models retrained on
random halves of the data, between a test loss and the sum of the effects of the half's examples.
"""

import contextlib
import copy
import functools
import io
import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import bilevel
from minibatch_study import images
from minibatch_study.images import ImageSet

MODELS: dict[str, Callable[[int], nn.Module]] = {
    "logistic": images.logistic,
    "MLP": functools.partial(images.mlp, width=32),
}
EXAMPLES, SIDE, TARGETS, HALVES, DECAY = 1000, 14, 50, 50, 1e-3

_DAMPINGS = (0.002, 0.005, 0.01)
GRIDS: dict[str, dict[str, tuple[Any, ...]]] = {
    "bilevel": {
        "name": ("cg",),
        "curvature": ("gauss_newton",),
        "damping": _DAMPINGS,
        "preconditioner_rank": (80,),
        "max_iter": (3, 6),
    },
    "CG": {"regularization": _DAMPINGS, "max_iter": (10, 20)},
    "Explicit": {"regularization": _DAMPINGS},
    "EKFAC": {"damping": (1e-5, 1e-3, 0.1)},
    "DataInf": {"regularization": (0.001, 0.1)},
    "Arnoldi": {"regularization": (0.01,), "proj_dim": (25, 50)},
    "LiSSA": {"recursion_depth": (100,), "batch_size": (100,), "scaling": (3.0, 10.0)},
}


def grid(name: str, method: str) -> list[dict[str, Any]]:
    """List the settings to try. The MLP's dense Hessian is left out, as it is far too slow."""
    if (name, method) == ("MLP", "Explicit"):
        return []
    values = GRIDS[method]
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


@dataclass(frozen=True)
class Retrainings:
    """A trained model, and the retrained models against which predicted effects are scored."""

    model: nn.Module
    train: ImageSet
    test: ImageSet
    halves: Tensor
    """A mask of the training examples for each retrained model."""
    losses: Tensor
    """Each retrained model's loss on each test example."""

    def score(self, effects: Tensor) -> float:
        """Score `effects`, which has a row for each training example: the loss that it adds."""
        if not effects.isfinite().all():
            return 0.0
        pairs = zip((self.halves.to(effects) @ effects).T, self.losses.T, strict=True)
        with warnings.catch_warnings(action="ignore"):  # constant effects warn, and score 0
            return float(np.nan_to_num([spearmanr(*pair).statistic for pair in pairs]).mean())


@functools.cache
def retrainings(name: str, seed: int) -> Retrainings:
    torch.manual_seed(seed)
    train, test, _ = images.splits(seed, EXAMPLES, TARGETS, side=SIDE)
    start = MODELS[name](SIDE)
    halves = torch.stack([torch.randperm(EXAMPLES) < EXAMPLES // 2 for _ in range(HALVES)])
    retrained = (_trained(start, train.where(half)) for half in halves)
    losses = torch.stack([_losses(model, test).detach() for model in retrained])
    return Retrainings(_trained(start, train), train, test, halves, losses)


def with_library(case: Retrainings, solver: Any) -> Tensor:
    """Compute the effects by differentiating one inner solution once for each test example."""
    problem = bilevel.Problem(
        lambda model, weights, batch: (weights * _losses(model, batch)).mean(),
        None,
        params=case.model,
        hyper=torch.ones(EXAMPLES, requires_grad=True),
        inner_data=[case.train],
        inner_optimizer={"name": "sgd", "weight_decay": DECAY},
        inner_steps=0,
    )
    losses = _losses(bilevel.solve(problem, solver), case.test)
    effects = [torch.autograd.grad(loss, problem.hyper, retain_graph=True)[0] for loss in losses]
    return torch.stack(effects, dim=1)


def with_dattri(case: Retrainings, method: str, options: dict[str, Any]) -> Tensor:
    from dattri.algorithm import influence_function
    from dattri.task import AttributionTask

    model = copy.deepcopy(case.model)

    def loss(params: dict[str, Tensor], batch: tuple[Tensor, Tensor]) -> Tensor:
        return cross_entropy(functional_call(model, params, batch[0]), batch[1].long())

    task = AttributionTask(loss, model, model.state_dict())
    attributor = getattr(influence_function, f"IFAttributor{method}")(task, **options)
    train, test = (DataLoader(TensorDataset(*s[:2]), EXAMPLES) for s in (case.train, case.test))
    with contextlib.redirect_stderr(io.StringIO()):  # hide dattri's progress bars
        attributor.cache(train)
        return -attributor.attribute(train, test).detach()


def assess(name: str, method: str, options: Any, seed: int) -> dict[str, float]:
    case, started = retrainings(name, seed), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        ours = method == "bilevel"
        effects = with_library(case, options) if ours else with_dattri(case, method, options)
    seconds = time.perf_counter() - started
    return {"LDS": case.score(effects), "seconds": seconds}


def _losses(model: nn.Module, split: ImageSet) -> Tensor:
    return cross_entropy(model(split.images), split.labels, reduction="none")


def _trained(start: nn.Module, split: ImageSet) -> nn.Module:
    model = copy.deepcopy(start)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9, weight_decay=DECAY)
    for batch in itertools.islice(itertools.cycle(split.batches(100)), 400):
        optimizer.zero_grad()
        _losses(model, batch).mean().backward()
        optimizer.step()
    return model
