"""What a `torch.optim` object holds: its kind, its groups with their settings, and its state."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim

from bilevel.trees.structure import Structure
from solvers.errors import ConfigError, ProblemError
from solvers.inner.optimizers import Adagrad, Adam, AdamW, FirstOrder, Moments, RmsProp, Sgd
from solvers.torch_private import has_step_hooks
from solvers.vectors import Layout


class Kind(NamedTuple):
    """How one class of `torch.optim` maps to a built-in optimiser."""

    spec: FirstOrder
    numbers: str
    """The names of the continuous settings other than lr and weight_decay."""
    flags: str
    """The names of the flags other than maximize."""
    moments: Mapping[str, str]
    """The built-in name for each of torch's state tensors."""


_ADAM = (
    "beta1 beta2 eps",
    "amsgrad decoupled_weight_decay",
    {"exp_avg": "mean", "exp_avg_sq": "square", "max_exp_avg_sq": "peak"},
)
KINDS: dict[type, Kind] = {
    optim.SGD: Kind(Sgd(), "momentum dampening", "nesterov", {"momentum_buffer": "velocity"}),
    optim.Adam: Kind(Adam(), *_ADAM),
    optim.AdamW: Kind(AdamW(), *_ADAM),
    optim.RMSprop: Kind(
        RmsProp(),
        "alpha eps momentum",
        "centered",
        {"square_avg": "square", "grad_avg": "mean", "momentum_buffer": "velocity"},
    ),
    optim.Adagrad: Kind(Adagrad(), "lr_decay eps initial_accumulator_value", "", {"sum": "sum"}),
}


def kind_of(optimizer: optim.Optimizer) -> Kind:
    name = type(optimizer).__name__
    if type(optimizer) not in KINDS:
        raise ConfigError(
            f"{name} cannot be followed: use torch.optim's own SGD, Adam, AdamW, RMSprop or "
            'Adagrad. An implicit solver also takes "lbfgs", or a function '
            "(params, hyper) -> params that runs any optimiser."
        )
    if has_step_hooks(optimizer):
        raise ConfigError(
            f"This {name} has step hooks, which cannot be followed. Remove them. Clipping and "
            "schedules belong in bilevel.Recipe."
        )
    return KINDS[type(optimizer)]


def settings_of(optimizer: optim.Optimizer) -> list[dict[str, float]]:
    """Return each parameter group's current settings."""
    kind = KINDS[type(optimizer)]
    names = f"lr weight_decay maximize {kind.numbers} {kind.flags}".split()
    groups = []
    for group in optimizer.param_groups:
        # A group may hold a flag that this version of torch ignores.
        found = kind.spec.values() | {k: v for k, v in group.items() if k in optimizer.defaults}
        if "betas" in group:
            found["beta1"], found["beta2"] = group["betas"]
        groups.append({name: _number(name, found.get(name, 0)) for name in names})
    return groups


def groups_of(optimizer: optim.Optimizer, structure: Structure) -> list[int | None]:
    """Return the index of the parameter group that holds each of the structure's tensors."""
    own, found = set(map(id, structure.tensors)), {}
    for index, group in enumerate(optimizer.param_groups):
        for tensor in group["params"]:
            if id(tensor) in found:
                raise ProblemError("The optimiser holds a tensor twice. List each one once.")
            if id(tensor) in own:
                found[id(tensor)] = index
            elif tensor.requires_grad:
                raise ProblemError(
                    f"The {type(optimizer).__name__} holds a tensor of shape {tuple(tensor.shape)} "
                    f"that is not in {structure.role}. Make the optimiser from the very tensors or "
                    f"module that you give as {structure.role}, not from a copy."
                )
    if not found:
        raise ProblemError(f"The optimiser holds no tensor of {structure.role} that may change.")
    return [found.get(id(tensor)) for tensor in structure.tensors]


def moments_of(optimizer: optim.Optimizer, structure: Structure, layout: Layout) -> Moments:
    """Copy the optimiser's state into vectors. Every task starts from the same state."""
    states = [optimizer.state.get(tensor, {}) for tensor in structure.tensors]
    if not any(states):
        return {}

    def vector(entry: Callable[[dict[str, Any]], Any]) -> Tensor:
        pieces = (
            torch.as_tensor(entry(state), dtype=layout.dtype, device=layout.device).expand(shape)
            for state, shape in zip(states, layout.shapes, strict=True)
        )
        return layout.join([piece.detach() for piece in pieces]).clone()

    def moment(name: str) -> Tensor:
        start = optimizer.defaults.get("initial_accumulator_value", 0.0)
        return vector(lambda state: start if state.get(name) is None else _dense(state[name]))

    moments = {
        ours: moment(name)
        for name, ours in KINDS[type(optimizer)].moments.items()
        if any(state.get(name) is not None for state in states)
    }
    counts = [_steps_taken(state) for state in states]
    if len(set(counts)) == 1:
        return moments | {"count": torch.tensor(counts[0], dtype=torch.double)}
    sizes = torch.tensor(layout.sizes)
    each = torch.tensor(counts, dtype=torch.int32).repeat_interleave(sizes)
    return moments | {"count": each.to(layout.device)}


def _steps_taken(state: dict[str, Any]) -> int:
    """Return a tensor's step count. SGD has none, and needs only to know whether it has begun."""
    return int(state.get("step", state.get("momentum_buffer") is not None))


def _dense(tensor: Tensor) -> Tensor:
    return tensor.to_dense() if tensor.is_sparse else tensor


def _number(name: str, value: Any) -> float:
    if getattr(value, "requires_grad", False):
        raise ConfigError(
            f"The optimiser's {name} requires grad. To learn it, put it in hyper and return it "
            "from the settings of a bilevel.Recipe."
        )
    return float(value)
