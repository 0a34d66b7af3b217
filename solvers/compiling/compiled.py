"""Curvature whose products are compiled once and reused for as long as the loss is the same."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from solvers.compiling.staging import Staged, compile_in_stages
from solvers.compiling.tape import Tape
from solvers.curvature.hessian import Linearization, hessian
from solvers.derivatives.autodiff import grad, vjp
from solvers.derivatives.kernels import plain_kernels
from solvers.derivatives.objective import Gradient, Objective
from solvers.vectors import Gradients, Layout, Tensors, norm, random_like

MAX_VARIANTS = 4
"""How many shapes or captured numbers one loss is compiled for."""
MAX_PROGRAMS = 64


@dataclass(frozen=True)
class _Program:
    staged: Staged
    used: Tensor | None
    reaches: list[bool]
    """Which tensors of hyper the inner gradient depends on."""


_programs: dict[Hashable, _Program | str] = {}
"""A string says why compiling failed, so that it is not tried again."""
_variants: Counter[Hashable] = Counter()


def compiled_hessian(objective: Objective, params: Tensor, hyper: Tensors) -> Linearization:
    """Falls back to eager products, and then says why in `warning`."""
    pieces = objective.layout.leaves(params)
    tape = Tape([*pieces, *hyper])
    program: _Program | str = "the inner level is not a loss"
    if objective.kind == "loss":
        with tape:
            loss = objective.function(pieces, hyper)
        program = _find_program(objective, params, hyper, tape, tape.slot(loss))
    if isinstance(program, str):
        warning = f"compile=True fell back to eager products: {program}."
        return replace(hessian(objective, params, hyper), warning=warning)
    return _bind(program, _fixed_inputs(objective, params, tape), loss.item())


def _fixed_inputs(objective: Objective, params: Tensor, tape: Tape) -> list[Tensor]:
    return [params, *(tensor.detach() for tensor in tape.inputs[len(objective.layout.sizes) :])]


def _bind(program: _Program, inputs: Tensors, loss: float) -> Linearization:
    prepared, (product, mixed) = program.staged.bind(inputs)

    def spread(vector: Tensor) -> Gradients:
        gradients = iter(mixed(vector.contiguous()))
        return [next(gradients) if reached else None for reached in program.reaches]

    first = Gradient(prepared[0], program.used, loss)
    return Linearization(first, lambda v: product(v.contiguous())[0], spread)


def _find_program(
    objective: Objective, params: Tensor, hyper: Tensors, tape: Tape, result: int
) -> _Program | str:
    if tape.left_autograd or tape.changed_an_input:
        return "the loss uses no_grad or a custom autograd.Function, or changes its data"
    try:
        key = tape.key(), result, objective.weight_decay, len(hyper), *_modes()
        if (program := _programs.get(key)) is not None:
            return program
    except (TypeError, RuntimeError):
        return "the loss passes torch something other than dense tensors and plain values"
    loss = tuple(call[0] for call in tape.calls)
    if _variants[loss] >= MAX_VARIANTS or len(_programs) >= MAX_PROGRAMS:
        return "the loss keeps changing its shapes, or a number that should be a tensor"
    _variants[loss] += 1
    eager = hessian(objective, params, hyper)
    try:
        _programs[key] = _compile(objective, params, len(hyper), tape, result, eager)
    except Exception as error:  # the compiler's errors have no common base
        _programs[key] = (str(error).strip() or type(error).__name__).splitlines()[0]
    return _programs[key]


def _compile(
    objective: Objective, point: Tensor, count: int, tape: Tape, result: int, eager: Linearization
) -> _Program:
    layout, probe = objective.layout, random_like(point)
    expected = [eager.first.vector, eager.product(probe), *eager.mixed(probe)]

    def derivatives(params: Tensor, *others: Tensor) -> list[Tensors]:
        *inputs, vector = (tensor.detach() for tensor in others)
        hyper = [tensor.requires_grad_() for tensor in inputs[:count]]
        params = params.detach().requires_grad_()
        pieces = layout.split(params)
        with plain_kernels():
            loss = tape.replay([*pieces, *inputs], result)
        gradient = _gradient(loss, pieces, layout, objective.weight_decay)
        product, *mixed = vjp([gradient], [params, *hyper], [vector])
        product = torch.zeros_like(vector) if product is None else product
        return [[gradient], [product], [tensor for tensor in mixed if tensor is not None]]

    inputs = _fixed_inputs(objective, point, tape)
    reaches = [gradient is not None for gradient in expected[2:]]
    program = _Program(compile_in_stages(derivatives, [*inputs, probe]), eager.first.used, reaches)
    bound = _bind(program, inputs, eager.first.loss)
    allowed = torch.finfo(layout.precision).eps ** 0.5 * 10
    for found, wanted in zip(
        [bound.product(probe), *bound.mixed(probe)], expected[1:], strict=True
    ):
        if (
            found is not None
            and wanted is not None
            and norm(found - wanted) > allowed * norm(wanted)
        ):
            raise ArithmeticError("the compiled products disagree with the eager ones")
    return program


def _gradient(loss: Tensor, pieces: Tensors, layout: Layout, weight_decay: float) -> Tensor:
    gradients = grad(loss, pieces, create_graph=True)
    if weight_decay:
        pairs = zip(gradients, pieces, strict=True)
        gradients = [None if g is None else g + weight_decay * piece for g, piece in pairs]
    return layout.join(gradients)


def _modes() -> tuple[Hashable, ...]:
    """The global settings that compiled code has built in."""
    return torch.get_num_threads(), torch.get_default_dtype(), torch.is_autocast_enabled("cpu")
