"""One update as a pure function of one vector, with the iterates of `torch.optim`.

The same code serves with and without a graph, so every solver sees the same iterates.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

Moments = dict[str, Tensor]
"""An optimiser's state. A missing entry has its starting value."""

Value = float | Tensor
"""A number, a scalar tensor, or a tensor shaped like params. Flags are 0 or 1."""
Values = Mapping[str, Value]
"""An optimiser's settings for one step, by their names in `torch.optim`, with beta1 and beta2."""

Count = Callable[[], Value]
"""A function that counts the step, and returns its number."""
RuleResult = tuple[Tensor, Moments]
"""What to subtract from params at a learning rate of 1, and the new moments."""
Rule = Callable[[Tensor, Moments, Values, Count], RuleResult]

_NUMBERS = float, int, bool


class Update(NamedTuple):
    params: Tensor
    moments: Moments
    gradient: Tensor
    """The gradient that the step followed, including the L2 term."""


def update(
    rule: Rule,
    params: Tensor,
    gradient: Tensor,
    moments: Moments,
    values: Values,
    used: Tensor | None,
) -> Update:
    """Take one step. Entries that are not `used` keep their params, moments and step count."""
    if is_on(maximize := values.get("maximize", 0)):
        gradient = _choose(maximize, -gradient, gradient)
    l2, shrinkage = split_decay(values)
    if is_on(l2):
        gradient = _plus(gradient, params, l2)
    counter = _Counter(moments, used, params.dtype)
    direction, changed = rule(gradient, moments, values, counter.advance)
    if is_on(shrinkage):
        direction = _plus(direction, params, shrinkage)
    if used is not None:
        direction, gradient = direction * used, gradient * used
        changed = {k: m.where(used, _moment(moments, k, m, values)) for k, m in changed.items()}
    lr = values["lr"]
    params = params - lr * direction if isinstance(lr, Tensor) else params.add(direction, alpha=-lr)
    return Update(params, moments | changed | counter.state, gradient)


def split_decay(values: Values) -> tuple[Value, Value]:
    """Return the L2 weight decay, which joins the gradient, and the decoupled weight decay."""
    decay, decoupled = values["weight_decay"], values.get("decoupled_weight_decay", 0)
    if isinstance(decoupled, Tensor):
        return decay * (1 - decoupled), decay * decoupled
    return (0.0, decay) if decoupled else (decay, 0.0)


def is_on(value: Value) -> bool:
    """Whether a setting has an effect. A tensor has one even at zero, through its derivative."""
    # Test for a number first, since `isinstance(value, Tensor)` is slow on a number.
    return (type(value) not in _NUMBERS and isinstance(value, Tensor)) or bool(value != 0)


def carries_gradient(moment: Tensor) -> bool:
    """Whether a moment is differentiable. Counters are not: they are scalars or integers."""
    return moment.ndim > 0 and moment.is_floating_point()


def sgd(gradient: Tensor, moments: Moments, values: Values, count: Count) -> RuleResult:
    if not is_on(momentum := values["momentum"]):
        return gradient, {}
    weight: Value = 1.0
    if is_on(dampening := values.get("dampening", 0)):  # torch does not dampen the first step
        applies = torch.as_tensor((momentum != 0) * (count() > 1)).to(gradient)
        weight = 1 - dampening * applies
    velocity = _plus(_moment(moments, "velocity", gradient, values) * momentum, gradient, weight)
    direction = velocity
    if is_on(nesterov := values.get("nesterov", 0)):
        direction = _choose(nesterov, _plus(gradient, velocity, momentum), velocity)
    return direction, {"velocity": velocity}


def adam(gradient: Tensor, moments: Moments, values: Values, count: Count) -> RuleResult:
    beta1, beta2, steps = values["beta1"], values["beta2"], count()
    mean = _average(_moment(moments, "mean", gradient, values), gradient, beta1, order=1)
    square = _average(_moment(moments, "square", gradient, values), gradient, beta2, order=2)
    changed = {"mean": mean, "square": square}
    if is_on(amsgrad := values.get("amsgrad", 0)):
        changed["peak"] = torch.maximum(_moment(moments, "peak", gradient, values), square)
        square = _choose(amsgrad, changed["peak"], square)
    mean_bias, square_bias = 1 - beta1**steps, 1 - beta2**steps
    floor = square.new_full((), _root_floor(square))
    root = _plus(floor, square, mean_bias**2 / square_bias).sqrt_()
    return mean / (root + values["eps"] * mean_bias), changed


def rmsprop(gradient: Tensor, moments: Moments, values: Values, count: Count) -> RuleResult:
    alpha, before = values["alpha"], _moment(moments, "square", gradient, values)
    square = _average(before + _root_floor(gradient), gradient, alpha, order=2)
    changed = {"square": square}
    if is_on(centered := values.get("centered", 0)):
        mean = _average(_moment(moments, "mean", gradient, values), gradient, alpha, order=1)
        changed["mean"], square = mean, _choose(centered, square - mean * mean, square)
    direction, velocity = sgd(gradient / (square.sqrt() + values["eps"]), moments, values, count)
    return direction, changed | velocity


def adagrad(gradient: Tensor, moments: Moments, values: Values, count: Count) -> RuleResult:
    total = _moment(moments, "sum", gradient, values).addcmul(gradient, gradient)
    slowing = 1 + (count() - 1) * values["lr_decay"]
    root = (total + _root_floor(total)).sqrt_()
    return gradient / ((root + values["eps"]) * slowing), {"sum": total}


RULES = {"sgd": sgd, "adam": adam, "adamw": adam, "rmsprop": rmsprop, "adagrad": adagrad}


class _Counter:
    """Counts steps in one number until a step skips some entries, and then for each entry."""

    def __init__(self, moments: Moments, used: Tensor | None, dtype: torch.dtype) -> None:
        self._before, self._used, self._dtype = moments.get("count"), used, dtype
        self.state: Moments = {}

    def advance(self) -> Value:
        before, used = self._before, self._used
        if before is None:
            before = torch.zeros((), dtype=torch.double, device="cpu")
        if used is None and not before.ndim:
            self.state = {"count": before + 1}
            return before.item() + 1
        before = before.int() if before.ndim or used is None else before.int().to(used.device)
        self.state = {"count": before + (1 if used is None else used)}
        most = before.max().item()
        behind = before != most if used is None else (before != most) & used
        is_recorded = isinstance(most, Tensor)  # compiled code must suit any counts
        return (before + 1).to(self._dtype) if is_recorded or behind.any() else most + 1.0


def _moment(moments: Moments, name: str, like: Tensor, values: Values) -> Tensor:
    if name in moments:
        return moments[name]
    zeros = torch.zeros_like(like)
    return zeros + values["initial_accumulator_value"] if name == "sum" else zeros


def _plus(base: Tensor, term: Tensor, weight: Value) -> Tensor:
    if isinstance(weight, Tensor):
        return base.addcmul(term, weight)
    return base.add(term, alpha=weight)


def _average(average: Tensor, gradient: Tensor, decay: Value, order: int) -> Tensor:
    if isinstance(decay, Tensor):
        return torch.lerp(gradient if order == 1 else gradient * gradient, average, decay)
    if order == 1:
        return average.mul(decay).add_(gradient, alpha=1 - decay)
    return average.mul(decay).addcmul_(gradient, gradient, value=1 - decay)


def _choose(flag: Value, on: Tensor, off: Tensor) -> Tensor:
    return torch.where(flag != 0, on, off) if isinstance(flag, Tensor) else on


def _root_floor(gradient: Tensor) -> float:
    """Return a number that keeps √ differentiable at zero, and is too small to change a step."""
    return 1e-200 if gradient.dtype == torch.float64 else 1e-30
