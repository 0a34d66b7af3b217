"""Random models, batches and optimisers, against finite differences of a `torch.optim` loop.

For thousands of cases, run `python -m tests.bilevel.guards.test_random_problems 3000`.
"""

import random
import sys
import types
import warnings
from collections import Counter, UserDict, namedtuple
from dataclasses import dataclass

import torch
from hypothesis import assume, event, given
from hypothesis import strategies as st
from torch import nn, optim
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import bilevel
from tests.problems import randn, vector


class Wrap(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def convolution(pick):
    mode = pick("zeros", "reflect", "replicate", "circular")
    return nn.Conv1d(4, 4, 3, padding=1, padding_mode=mode, groups=pick(1, 2, 4))


def on_images(*layers):
    return nn.Sequential(nn.Unflatten(2, (2, 2)), *layers, nn.Flatten(2))


def recurrent(pick):
    both = pick(False, True)
    layer = pick(nn.RNN, nn.GRU, nn.LSTM)(4, 2 if both else 4, batch_first=True, bidirectional=both)
    return Wrap(lambda x, layer: layer(x)[0], layer)


def attention(pick):
    layer = nn.MultiheadAttention(4, pick(1, 2), batch_first=True, add_bias_kv=pick(False, True))
    mask = pick(None, torch.ones(4, 4, dtype=torch.bool).triu(1))
    weights = pick(False, True)
    return Wrap(lambda x, layer: layer(x, x, x, attn_mask=mask, need_weights=weights)[0], layer)


def embedding(**options):
    return Wrap(lambda x, table: x + table((x[..., 0] > 0).long()), nn.Embedding(3, 4, **options))


ACTIVATIONS = """CELU ELU GELU Hardshrink Hardswish Hardtanh LeakyReLU LogSigmoid Mish PReLU ReLU
ReLU6 SELU SiLU Sigmoid Softplus Softshrink Softsign Tanh Tanhshrink"""

# Each keeps the shape (examples, 4, 4).
PLAIN = {
    "linear": lambda pick: nn.Linear(4, 4, bias=pick(True, False)),
    "bilinear": lambda pick: Wrap(lambda x, layer: layer(x, x.cos()), nn.Bilinear(4, 4, 4)),
    "convolution": convolution,
    "convolution 2d": lambda pick: on_images(nn.Conv2d(4, 4, 3, padding=1, groups=pick(1, 2))),
    "transposed": lambda pick: nn.ConvTranspose1d(4, 4, 3, padding=1, groups=pick(1, 2)),
    "activation": lambda pick: getattr(nn, pick(*ACTIVATIONS.split()))(),
    "softmax": lambda pick: pick(nn.Softmax, nn.LogSoftmax, nn.Softmin)(pick(1, 2)),
    "glu": lambda pick: nn.Sequential(nn.Linear(4, 8), nn.GLU()),
    "pool": lambda pick: pick(nn.MaxPool1d, nn.AvgPool1d)(3, 1, 1),
    "resample": lambda pick: nn.Sequential(
        pick(nn.AdaptiveAvgPool1d, nn.AdaptiveMaxPool1d)(3),
        nn.Upsample(4, mode=pick("nearest", "linear")),
    ),
    "batch norm": lambda pick: nn.BatchNorm1d(4, 0.1, pick(0.1, None), pick(True, False)),
    "frozen batch norm": lambda pick: on_images(nn.BatchNorm2d(4)).eval(),
    "layer norm": lambda pick: nn.LayerNorm(pick(4, (4, 4)), 0.1, pick(True, False)),
    "group norm": lambda pick: nn.GroupNorm(pick(1, 2), 4, 0.1, pick(True, False)),
    "instance norm": lambda pick: nn.InstanceNorm1d(
        4, 0.1, affine=pick(True, False), track_running_stats=pick(True, False)
    ),
    "rms norm": lambda pick: nn.RMSNorm(4, 0.1),
    "response norm": lambda pick: nn.LocalResponseNorm(2, 0.5),
    "recurrent": recurrent,
    "cell": lambda pick: Wrap(lambda x, cell: cell(x.flatten(0, 1)).view_as(x), nn.GRUCell(4, 4)),
    "embedding": lambda pick: embedding(padding_idx=pick(None, 0, 1)),
    "orthogonal": lambda pick: parametrizations.orthogonal(nn.Linear(4, 4)),
}
WITHOUT_PENALTY = {
    "attention": attention,
    "transformer": lambda pick: nn.TransformerEncoderLayer(
        4, 2, 4, 0.0, pick("relu", "gelu"), 0.1, batch_first=True, norm_first=pick(False, True)
    ),
    "weight norm": lambda pick: parametrizations.weight_norm(nn.Linear(4, 4), dim=pick(0, 1)),
}
"""torch's own loop cannot take a gradient penalty through these, or takes it wrongly."""
NOISY = {
    "dropout": lambda pick: pick(nn.Dropout, nn.Dropout1d, nn.AlphaDropout)(0.2),
    "rrelu": lambda pick: nn.RReLU(),
}
LOUD = {
    "spectral norm": lambda pick: parametrizations.spectral_norm(nn.Linear(4, 4)),
    "max norm": lambda pick: embedding(max_norm=1.0),
    "by frequency": lambda pick: embedding(scale_grad_by_freq=True),
}
WRAPPERS = {
    "bare": lambda layer: layer,
    "residual": lambda layer: Wrap(lambda x, layer: x + layer(x), layer),
    "twice": lambda layer: nn.Sequential(layer, layer),
    "frozen": lambda layer: layer.requires_grad_(False),
    "recomputed": lambda layer: Wrap(lambda x, f: checkpoint(f, x, use_reentrant=False), layer),
}

Pair = namedtuple("Pair", "x y")


@dataclass
class Record:
    x: torch.Tensor
    y: torch.Tensor


CONTAINERS = {
    "tuple": (lambda x, y: (x, y), tuple),
    "nested": (lambda x, y: [{"x": x}, (y,)], lambda b: (b[0]["x"], b[1][0])),
    "named tuple": (Pair, tuple),
    "user dict": (lambda x, y: UserDict(x=x, y=y), lambda b: (b["x"], b["y"])),
    "dataclass": (Record, lambda b: (b.x, b.y)),
    "object": (lambda x, y: types.SimpleNamespace(x=x, y=y), lambda b: (b.x, b.y)),
}

# A large ε keeps the steps smooth where a gradient is zero but for rounding.
OPTIMIZERS = {
    optim.SGD: lambda pick: pick(
        {}, {"momentum": 0.9, "nesterov": True}, {"momentum": 0.5, "dampening": 0.3}
    ),
    optim.Adam: lambda pick: {"eps": 1e-2, "amsgrad": pick(False, True)},
    optim.AdamW: lambda pick: {"eps": 1e-2, "betas": pick((0.9, 0.999), (0.5, 0.9))},
    optim.RMSprop: lambda pick: {
        "eps": 1e-2,
        "centered": pick(False, True),
        "momentum": pick(0, 0.5),
    },
    optim.Adagrad: lambda pick: {"eps": 1e-2, "lr_decay": pick(0, 0.1)},
}
UNROLLING = [name for name, kind in bilevel.registered_solvers().items() if kind.takes_inner_steps]
UNROLLING = [*sorted(UNROLLING), {"name": "unrolled", "checkpoint": True}, "auto"]


class Case:
    """Everything follows from the seed. An implicit solver gets a run that converges."""

    def __init__(self, seed):
        self.seed, pick = seed, self._picker(seed)
        self.is_implicit = pick(*[False] * 5, True)
        self.solver = pick("cg", "gmres") if self.is_implicit else pick(*UNROLLING)
        self.tasks, self.has_penalty = pick(None, None, 2), pick(False, False, False, True)
        self.has_hook = not self.is_implicit and pick(*[False] * 5, True)
        names = [*PLAIN, "activation", "activation", *([] if self.has_penalty else WITHOUT_PENALTY)]
        names += [] if self.is_implicit else [pick(*LOUD), *([] if self.tasks else NOISY)]
        wrappers = ["bare", "bare", *WRAPPERS]
        self.layers = [(pick(*names), pick(*wrappers)) for _ in range(pick(1, 2, 3))]
        self.container, self.optimizer = pick(*CONTAINERS), pick(*OPTIMIZERS)
        self.settings = {"lr": 0.02, "weight_decay": pick(0, 0.1)} | OPTIMIZERS[self.optimizer](
            pick
        )
        self.steps, self.sizes = pick(1, 2, 3), [3] if self.tasks else pick([3], [3, 2])
        if self.is_implicit:
            self.optimizer, self.settings, self.steps, self.sizes = optim.SGD, {"lr": 0.01}, 8, [3]
        self.anchors = [p.detach().clone() for p in self.model().parameters()]

    @property
    def may_be_loud(self):
        """A checkpoint stops recomputing before RReLU draws, which spoils torch's own gradient."""
        return (
            any(name in LOUD for name, _ in self.layers) or ("rrelu", "recomputed") in self.layers
        )

    @staticmethod
    def _picker(seed):
        generator = random.Random(seed)
        return lambda *choices: generator.choice(choices)

    def model(self):
        torch.manual_seed(self.seed)
        pick, kinds = self._picker(self.seed + 1), PLAIN | WITHOUT_PENALTY | NOISY | LOUD
        layers = [WRAPPERS[wrapper](kinds[name](pick)) for name, wrapper in self.layers]
        model = nn.Sequential(nn.Linear(4, 4), *layers, nn.Flatten(), nn.Linear(16, 1)).double()
        if self.has_hook:
            model[0].weight.register_hook(lambda grad: (grad - grad.mean(0)).tanh())
        return model

    def batch(self, index, size, task):
        """For all tasks if `task` is a slice."""
        x, y = randn(2, size, 4, 4, seed=index), randn(2, size, 1, seed=index + 9)
        return CONTAINERS[self.container][0](x[task], y[task])

    def outer(self, model, hyper, batch):
        x, y = CONTAINERS[self.container][1](batch)
        return (model(x) - y).square().mean()

    def inner(self, model, hyper, batch):
        x, y = CONTAINERS[self.container][1](batch)
        x = x + hyper[0]
        output = model(x)
        loss = hyper[1].exp() * (output - y).square().mean()
        if self.has_penalty:
            x = x if x.requires_grad else x.requires_grad_()
            (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
            loss = loss + slope.square().mean()
        if self.is_implicit:
            pairs = zip(model.parameters(), self.anchors, strict=True)
            loss = loss + 50 * sum((p - anchor).square().sum() for p, anchor in pairs)
        return loss

    def hypergradient(self):
        model, task = self.model(), slice(None) if self.tasks else 0
        problem = bilevel.Problem(
            self.inner,
            self.outer,
            model,
            vector(0, 0),
            [self.batch(index, size, task) for index, size in enumerate(self.sizes)],
            [self.batch(5, 3, task)],
            self.optimizer(model.parameters(), **self.settings),
            self.steps,
            tasks=self.tasks,
        )
        return bilevel.hypergradient(problem, self.solver)

    def trained(self, hyper, task):
        model = self.model()
        optimizer = self.optimizer(model.parameters(), **self.settings)
        for step in range(self.steps):
            index = step % len(self.sizes)
            optimizer.zero_grad()
            self.inner(model, hyper, self.batch(index, self.sizes[index], task)).backward()
            optimizer.step()
        return model

    def plain_loop(self, hyper, task):
        return self.outer(self.trained(hyper, task), hyper, self.batch(5, 3, task)).item()

    def converges(self):
        """Whether the plain loop ends where the gradient vanishes."""
        models = (self.trained(vector(0, 0), task) for task in range(self.tasks or 1))
        gradients = (p.grad for model in models for p in model.parameters() if p.grad is not None)
        return all(gradient.norm() < 1e-2 for gradient in gradients)

    def slope(self, direction, step):
        tasks = range(self.tasks or 1)
        ahead, behind = (
            sum(self.plain_loop(sign * step * direction, task) for task in tasks)
            for sign in (1, -1)
        )
        return (ahead - behind) / (2 * step * len(tasks))


def verdict(seed, patience=1):
    case = Case(seed)
    case.steps *= patience
    described = {name: value for name, value in vars(case).items() if name != "anchors"}
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", bilevel.BilevelWarning)
        try:
            found = case.hypergradient()
        except (bilevel.BilevelWarning, bilevel.BilevelError) as message:
            if case.may_be_loud:
                return "loud"
            if case.is_implicit and not case.converges():
                return "not converged"
            raise AssertionError((message, described)) from message
        if case.is_implicit and found.report.inner_grad_norm > 1e-6:
            return verdict(seed, 4) if patience == 1 else "not converged"
        direction, tolerance = vector(0.6, 0.8), 1e-4 if case.is_implicit else 1e-6
        errors = []
        for step in (1e-5, 1e-7):  # the second, should the first cross a kink
            errors.append(abs(case.slope(direction, step) - found.grad @ direction).item())
            if errors[-1] <= tolerance * found.grad.norm() + 1e-14 / step:
                return "right"
    raise AssertionError((errors, found.grad, described))


@given(st.integers(0, 2**31))
def test_each_hypergradient_is_right_or_loud(seed):
    event(outcome := verdict(seed))
    assume(outcome != "not converged")


if __name__ == "__main__":
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            tally[verdict(seed)] += 1
        except Exception as failure:
            tally["failed"] += 1
            print(f"Seed {seed}: {failure!r}", flush=True)
    print(dict(tally))
    sys.exit("failed" in tally)
