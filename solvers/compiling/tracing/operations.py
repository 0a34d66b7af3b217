"""The operations that become loops: formulas for each entry, and others taken apart into those.

A formula is C, in which `T` is the working type and `@` the suffix of its mathematical functions.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

COPY = "{0}"

COMPARISONS = {
    aten.eq: "{0} == {1}",
    aten.ne: "{0} != {1}",
    aten.lt: "{0} < {1}",
    aten.le: "{0} <= {1}",
    aten.gt: "{0} > {1}",
    aten.ge: "{0} >= {1}",
    aten.logical_and: "({0} != 0) & ({1} != 0)",
    aten.logical_or: "({0} != 0) | ({1} != 0)",
    aten.logical_not: "{0} == 0",
}
FOR_ANY_DTYPE = {
    aten.clone: COPY,
    aten._to_copy: COPY,
    aten.add: "{0} + {1}",
    aten.sub: "{0} - {1}",
    aten.rsub: "{1} - {0}",
    aten.mul: "{0} * {1}",
    aten.neg: "-{0}",
    aten.where: "{0} != 0 ? {1} : {2}",
    aten.masked_fill: "{1} != 0 ? {2} : {0}",
    aten.maximum: "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    aten.minimum: "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
    aten.clamp_min: "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    aten.clamp_max: "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
    **COMPARISONS,
}
FOR_FLOATS = {
    aten.div: "{0} / {1}",
    aten.reciprocal: "1 / {0}",
    aten.abs: "__builtin_fabs@({0})",
    aten.sgn: "({0} > 0) - ({0} < 0)",
    aten.sign: "({0} > 0) - ({0} < 0)",
    aten.sqrt: "__builtin_sqrt@({0})",
    aten.rsqrt: "1 / __builtin_sqrt@({0})",
    aten.pow: "pow@({0}, {1})",
    aten.exp: "exp@({0})",
    aten.expm1: "expm1@({0})",
    aten.log: "log@({0})",
    aten.log1p: "log1p@({0})",
    aten.sin: "sin@({0})",
    aten.cos: "cos@({0})",
    aten.erf: "erf@({0})",
    aten.tanh: "tanh@({0})",
    aten.tanh_backward: "{0} * (1 - {1} * {1})",
    aten.sigmoid: "1 / (1 + exp@(-{0}))",
    aten.sigmoid_backward: "{0} * (1 - {1}) * {1}",
    aten.silu: "{0} / (1 + exp@(-{0}))",
    aten.relu: "{0} < 0 ? 0 : {0}",
    aten.threshold_backward: "{1} <= {2} ? 0 : {0}",
}

REWRITES: dict[Any, Callable[..., Any]] = {}
"""Functions that take an operation's arguments, and return its result or `NotImplemented`."""


def literal(number: float) -> str:
    if not math.isfinite(number):
        return '__builtin_nan("")' if math.isnan(number) else f"{'-' * (number < 0)}__builtin_inf()"
    return repr(number) if isinstance(number, float) else f"{int(number)}LL"


def one_hot(labels: Tensor, num_classes: int = -1) -> Tensor:
    """Replace `F.one_hot`, which reads the labels' values. `scatter` still checks their range."""
    if num_classes < 0:
        return aten.one_hot(labels)
    return labels.new_zeros(*labels.shape, num_classes).scatter(-1, labels[..., None], 1)


def _rewrites(*operations: Any) -> Callable[[Callable[..., Any]], None]:
    return lambda rewrite: REWRITES.update(dict.fromkeys(operations, rewrite))


@_rewrites(aten.add.Tensor, aten.add.Scalar)
def _add(left: Any, right: Any, alpha: float = 1) -> Any:
    return NotImplemented if alpha == 1 else left + _scaled(right, alpha, left)


@_rewrites(aten.sub.Tensor, aten.sub.Scalar)
def _sub(left: Any, right: Any, alpha: float = 1) -> Any:
    return NotImplemented if alpha == 1 else left - _scaled(right, alpha, left)


def _scaled(term: Any, weight: float, beside: Any) -> Any:
    return (term.to(torch.result_type(term, beside)) if torch.is_tensor(term) else term) * weight


@_rewrites(aten.div.Tensor, aten.div.Scalar)
def _halve(left: Tensor, right: Any) -> Any:
    """Multiply by the reciprocal where that is exact, since it is much quicker than dividing."""
    is_exact = isinstance(right, int | float) and right in (2, 4, 8) and _is_wide(left)
    return left * (1 / right) if is_exact else NotImplemented


@_rewrites(aten.addcmul.default)
def _addcmul(base: Tensor, left: Tensor, right: Tensor, value: float = 1) -> Tensor:
    return base + (left if value == 1 else left * value) * right


@_rewrites(aten.lerp.Tensor, aten.lerp.Scalar)
def _lerp(start: Tensor, end: Tensor, weight: Any) -> Tensor:
    return start * (1 - weight) + end * weight


@_rewrites(aten.pow.Tensor_Scalar)
def _power(base: Tensor, exponent: float) -> Any:
    if not base.is_floating_point() or exponent not in (0, 0.5, 1, 2, 3, -1, -2):
        return NotImplemented
    if exponent in (0, 0.5):
        return base.sqrt() if exponent else torch.ones_like(base)
    power = math.prod([base] * (abs(int(exponent)) - 1), start=base.clone())
    return power if exponent > 0 else power.reciprocal()


@_rewrites(aten.clamp.default, aten.clamp.Tensor)
def _clamp(tensor: Tensor, min: Any = None, max: Any = None) -> Tensor:
    tensor = tensor if min is None else tensor.clamp_min(min)
    return tensor if max is None else tensor.clamp_max(max)


@_rewrites(aten.fill.Scalar)
def _fill(tensor: Tensor, value: float) -> Tensor:
    return torch.full_like(tensor, value)


@_rewrites(aten.zero.default)
def _zero(tensor: Tensor) -> Tensor:
    return torch.zeros_like(tensor)


@_rewrites(aten._efficientzerotensor.default)
def _zeros(shape: Sequence[int], **options: Any) -> Tensor:
    return torch.zeros(shape, **options)


@_rewrites(aten.slice_backward.default)
def _unslice(part: Tensor, shape: Sequence[int], *where: int) -> Tensor:
    aten.slice(whole := part.new_zeros(shape), *where).copy_(part)
    return whole


@_rewrites(aten.select_backward.default)
def _unselect(part: Tensor, shape: Sequence[int], dim: int, index: int) -> Tensor:
    (whole := part.new_zeros(shape)).select(dim, index).copy_(part)
    return whole


@_rewrites(aten.stack.default)
def _stack(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    return torch.cat([tensor.unsqueeze(dim) for tensor in tensors], dim)


@_rewrites(aten.sum.default)
def _total(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return aten.sum.dim_IntList(tensor, [], dtype=dtype)


@_rewrites(aten.mean.default, aten.mean.dim)
def _mean(tensor: Tensor, dims: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    if not _is_wide(tensor):
        return NotImplemented
    total = aten.sum.dim_IntList(tensor, dims, keepdim, dtype=dtype)
    return total / (tensor.numel() // total.numel())


@_rewrites(aten.linalg_vector_norm.default)
def _length(tensor: Tensor, order: float = 2, *where: Any, dtype: Any = None) -> Any:
    if order != 2 or dtype or not _is_wide(tensor):
        return NotImplemented
    return aten.sum.dim_IntList(tensor * tensor, *(where or [None])).sqrt()


@_rewrites(aten.dot.default, aten.mv.default)
def _dot(left: Tensor, right: Tensor) -> Any:
    return (left * right).sum(-1) if _is_wide(left) else NotImplemented


@_rewrites(aten.mm.default, aten.bmm.default)
def _thin_product(left: Tensor, right: Tensor) -> Any:
    if 1 not in (*left.shape[-2:], right.shape[-1]) or not _is_wide(left):
        return NotImplemented
    return left * right if left.shape[-1] == 1 else (left[..., None] * right.unsqueeze(-3)).sum(-2)


@_rewrites(aten.addmm.default)
def _affine(bias: Tensor, left: Tensor, right: Tensor, **weights: float) -> Any:
    return left.mm(right) + bias if _is_wide(left) and not weights else NotImplemented


@_rewrites(aten._softmax.default)
def _softmax(logits: Tensor, dim: int, widen: bool) -> Any:
    if not _is_wide(logits):
        return NotImplemented
    weights = (logits - logits.amax(dim, keepdim=True)).exp()
    return weights / weights.sum(dim, keepdim=True)


@_rewrites(aten._log_softmax.default)
def _log_softmax(logits: Tensor, dim: int, widen: bool) -> Any:
    if not _is_wide(logits):
        return NotImplemented
    shifted = logits - logits.amax(dim, keepdim=True)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


@_rewrites(aten._softmax_backward_data.default)
def _softmax_backward(grad: Tensor, output: Tensor, dim: int, dtype: torch.dtype) -> Any:
    if not _is_wide(output):
        return NotImplemented
    return output * (grad - (grad * output).sum(dim, keepdim=True))


@_rewrites(aten._log_softmax_backward_data.default)
def _log_softmax_backward(grad: Tensor, output: Tensor, dim: int, dtype: torch.dtype) -> Any:
    if not _is_wide(output):
        return NotImplemented
    return grad - output.exp() * grad.sum(dim, keepdim=True)


_NONE, _MEAN = 0, 1
"""How torch numbers a loss's reductions."""


@_rewrites(aten.nll_loss_forward.default)
def _nll(scores: Tensor, labels: Tensor, weight: Any, reduction: int, ignored: int) -> Any:
    if not _has_few_classes(scores, labels, weight):
        return NotImplemented
    losses = -torch.where(_chosen(scores, labels, ignored), scores, 0.0).sum(1)
    # A loss that is not finite is evaluated again eagerly, where torch names the wrong label.
    is_class = (labels >= 0).logical_and(labels < scores.shape[1])
    losses = torch.where(is_class.logical_or(labels == ignored), losses, math.nan)
    count = (labels != ignored).to(scores.dtype).sum()
    if reduction == _NONE:
        return losses, torch.zeros_like(count)
    return losses.sum() / count if reduction == _MEAN else losses.sum(), count


@_rewrites(aten.nll_loss_backward.default)
def _nll_backward(grad: Tensor, scores: Tensor, labels: Tensor, weight: Any, *rest: Any) -> Any:
    if not _has_few_classes(scores, labels, weight):
        return NotImplemented
    reduction, ignored, count = rest
    grad = grad[:, None] if reduction == _NONE else grad / count if reduction == _MEAN else grad
    return torch.where(_chosen(scores, labels, ignored), -grad, 0.0)


def _has_few_classes(scores: Tensor, labels: Tensor, weight: Any) -> bool:
    """Whether comparing every class with the label is quicker than a call to torch."""
    plain = weight is None and labels.dtype == torch.int64 and _is_wide(scores)
    return plain and scores.ndim == 2 and scores.shape[1] <= 128


def _chosen(scores: Tensor, labels: Tensor, ignored: int) -> Tensor:
    classes = torch.tensor(range(scores.shape[1]), dtype=scores.dtype, device=scores.device)
    return classes == torch.where(labels == ignored, -1, labels).to(scores.dtype)[:, None]


@_rewrites(aten.mse_loss.default)
def _mse(found: Tensor, target: Tensor, reduction: int = _MEAN) -> Any:
    if not _is_wide(found):
        return NotImplemented
    squares = (found - target) * (found - target)
    return (
        squares if reduction == _NONE else squares.mean() if reduction == _MEAN else squares.sum()
    )


@_rewrites(aten.mse_loss_backward.default)
def _mse_backward(grad: Tensor, found: Tensor, target: Tensor, reduction: int) -> Any:
    if not _is_wide(found) or found.dtype != target.dtype:
        return NotImplemented
    return (found - target) * grad * (2 / found.numel() if reduction == _MEAN else 2)


@_rewrites(aten.native_batch_norm.default)
def _batch_norm(*arguments: Any) -> Any:
    """Make explicit the writes to running statistics, which torch's batch norm does not declare."""
    mean, variance, training = arguments[3:6]
    if not training or mean is None:
        return NotImplemented
    *results, new_mean, new_variance = aten._native_batch_norm_legit_functional(*arguments)
    mean.copy_(new_mean), variance.copy_(new_variance)
    return tuple(results)


def _is_wide(tensor: Tensor) -> bool:
    """Whether a tensor is float32 or float64. Narrower floats would lose accuracy in a rewrite."""
    return tensor.dtype in (torch.float32, torch.float64) and tensor.numel() > 0
