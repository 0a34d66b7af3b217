"""Checks that a new program reproduces what torch computed while it was recorded."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from solvers.compiling.graph import Argument, Graph, UncompilableError
from solvers.compiling.native.program import Program
from solvers.compiling.tracing.recorder import Recorded
from solvers.traceable import Later
from solvers.vectors import norm, random_like


def require_all_read(traced: Graph, count: int) -> None:
    """Refuse a captured integer tensor that no recorded operation takes.

    torch has then read its values directly. The captured tensors are the last `count` arguments.
    """
    taken = {view.value for value in traced.values for view in value.operands}
    captured: list[Argument] = traced.stages[0].arguments[::-1][:count]
    if any(value.dtype == torch.int64 and value.size and value not in taken for value in captured):
        raise UncompilableError("torch reads sizes from a tensor, as for a packed sequence")


def require_agreement(program: Program, recorded: Recorded, arguments: Sequence[Any]) -> None:
    """Refuse a program whose results differ from the recorded results.

    A result that is mostly rounding, such as a gradient at a solution, may differ by as much as it
    changes when the arguments are perturbed at the level of rounding.
    """
    examples = [result.arguments() for result in recorded.results[0] if isinstance(result, Later)]
    expected = [_tensors(results) for results in recorded.results]
    found, nearby = _evaluate(program, arguments, examples), None
    for stage, tensors in enumerate(expected):
        sizes = [norm(tensor.flatten()) for tensor in tensors]
        for at, (wanted, size) in enumerate(zip(tensors, sizes, strict=True)):
            eps = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
            error = norm((found[stage][at] - wanted).flatten())
            if error <= eps**0.5 * size + 100 * eps * max(sizes) or not wanted.isfinite().all():
                continue
            nearby = nearby or _evaluate(program, list(map(_perturbed, arguments)), examples)
            if not error <= 100 * norm((found[stage][at] - nearby[stage][at]).flatten()):
                raise UncompilableError("the compiled code disagreed with torch")


def _evaluate(program: Program, arguments: Sequence[Any], examples: Any) -> list[list[Tensor]]:
    results = program(*arguments)
    functions: list[Any] = list(filter(callable, results))
    later = zip(functions, examples, strict=True)
    return [_tensors(results), *(_tensors(function(*given)) for function, given in later)]


def _tensors(results: Sequence[Any]) -> list[Tensor]:
    tensors = (torch.tensor(r, dtype=torch.float64) if isinstance(r, float) else r for r in results)
    return [t.detach() for t in tensors if isinstance(t, Tensor) and t.is_floating_point()]


def _perturbed(argument: Any) -> Any:
    if not (isinstance(argument, Tensor) and argument.is_floating_point()):
        return argument
    return argument.detach() * (1 + 4 * torch.finfo(argument.dtype).eps * random_like(argument))
