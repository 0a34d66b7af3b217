"""Find the program for a routine on a loss, or say why it must run eagerly.

A routine is ordinary code on tensors, such as a gradient or an optimiser's step. The same function
runs eagerly or is recorded, so compiled and eager arithmetic have one definition.
"""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from solvers.compiling.graph import Argument, Graph, UncompilableError
from solvers.compiling.native.program import Program
from solvers.compiling.tracing.recorder import record
from solvers.compiling.tracing.tape import Script, Tape, version
from solvers.traceable import Later, Traceable
from solvers.vectors import Layout, Tensors, norm, random_like

MAX_VARIANTS = 8
"""How many shapes or captured numbers one sequence of calls is compiled for."""
MAX_LOSSES = 256
MAX_ROUTINES = 64
"""The most routines that are compiled for one loss."""

_log = logging.getLogger(__name__)

Routine = Callable[..., Sequence[Any]]
"""A routine takes the loss as a function, params as a vector, hyper and further arguments."""
Programs = dict[Hashable, Program | str]
"""Compiled programs by key. A string says why compiling failed, so that it is not tried again."""


class Traced(NamedTuple):
    """A loss as a pure function of params, hyper and the other tensors that it used."""

    script: Script
    programs: Programs
    captured: list[Tensor]
    metrics: tuple[str, ...] = ()
    """The names of the results after the first."""

    def versions(self) -> list[int]:
        return list(map(version, self.captured))


StaticTrace = Callable[[Tensors], Traced]
"""The trace of a loss that the user declared static, as a function of a batch's tensors."""


_programs: dict[Script, tuple[Script, Programs]] = {}
_variants: Counter[Hashable] = Counter()
_without_loss: Programs = {}


@dataclass
class Compiler:
    static_traces: dict[Hashable, StaticTrace] | None = None
    """The traces of losses under `compile="static"`, which need not run again."""
    warning: str = ""
    _refused: set[str] = field(default_factory=set)

    def fall_back(self, reason: str) -> None:
        self.warning = self.warning or f"compile fell back to eager mode, as {reason}."

    def trace(
        self, function: Any, name: str, layout: Layout, params: Tensor, hyper: Tensors
    ) -> Traced | None:
        own = function if isinstance(function, Traceable) else None
        if own and own.is_final:
            return own.traced
        if name in self._refused:
            return None
        given = own.given() if own and self.static_traces is not None else None
        if own and given and self.static_traces is not None:
            key = name, given[0], layout.form, *((part.shape, part.dtype) for part in hyper)
            if static := self.static_traces.get(key):
                own.skip()
                own.traced, own.is_final = static(given[1]), True
                return own.traced
            own.separate()
            given = own.given()

        pieces = layout.leaves(params)
        tape, metrics = Tape([*pieces, *hyper]), dict[str, Tensor]()
        if own:
            output, metrics = own.taped(tape, pieces, hyper)
        else:
            with tape:
                output = function(pieces, hyper)
        results = [output] if isinstance(output, Tensor) else list(output)
        try:
            traced = _read(tape, name, [*results, *metrics.values()], len(pieces) + len(hyper))
        except UncompilableError as error:
            self._refused.add(name)
            self.fall_back(str(error))
            return None
        traced = traced._replace(metrics=tuple(metrics))
        if own and not tape.reads_values:
            own.is_final = own.traced is not None and _are_alike(own.traced, traced)
            own.traced = traced
            is_static = not tape.draws and own.can_be_skipped()
            if given and is_static and self.static_traces is not None:
                if len(self.static_traces) < MAX_LOSSES:
                    self.static_traces[key] = _static_trace(traced, given[1])
                own.is_final = True
        return traced

    def run(
        self,
        traced: Traced,
        key: Hashable,
        routine: Routine,
        layout: Layout,
        params: Tensor,
        hyper: Tensors,
        *arguments: Tensor | float,
    ) -> list[Any] | None:
        """Run a routine on a traced loss. `key` identifies the routine but not its arguments."""
        captured, count = traced.captured, len(arguments)

        def on_script(params: Tensor, *given: Any) -> Sequence[Any]:
            own, inputs = given[:count], given[count:]
            flags = (spec[2] for spec in traced.script.inputs[len(layout.sizes) :])
            inputs = tuple(t.requires_grad_(f) for t, f in zip(inputs, flags, strict=True))

            def function(pieces: Tensors, varying: Tensors) -> list[Any]:
                return traced.script.replay([*pieces, *varying, *inputs[len(hyper) :]])

            return routine(function, params, list(inputs[: len(hyper)]), *own)

        everything = params, *arguments, *hyper, *captured
        return self._run(traced.programs, (key, len(hyper)), on_script, everything, len(captured))

    def call(self, key: Hashable, routine: Routine, *arguments: Tensor | float) -> Sequence[Any]:
        """Run a routine that involves no loss, as machine code if possible and else eagerly."""
        if not all(a.is_cpu for a in arguments if isinstance(a, Tensor)):
            return routine(*arguments)
        return self._run(_without_loss, key, routine, arguments, 0) or routine(*arguments)

    def _run(
        self, programs: Programs, key: Hashable, routine: Routine, arguments: Any, captured: int
    ) -> list[Any] | None:
        forms = [not a if isinstance(a, float) else (a.shape, a.dtype) for a in arguments]
        key = key, torch.get_num_threads(), torch.get_default_dtype(), *forms
        if (program := programs.get(key)) is None:
            if len(programs) >= (MAX_LOSSES if programs is _without_loss else MAX_ROUTINES):
                program = "the optimiser's settings keep changing"
            else:
                program = programs[key] = _compile(routine, arguments, captured)
        if isinstance(program, str):
            self.fall_back(program)
            return None
        return program(*arguments)


def _compile(routine: Routine, arguments: Sequence[Any], captured: int) -> Program | str:
    try:
        graph, results = record(routine, arguments)
        _require_all_read(graph, captured)
        program = Program(graph, torch.get_num_threads())
        _require_agreement(program, results, arguments)
    except UncompilableError as error:
        return str(error)
    except Exception as error:  # if the fault is the loss's, eager mode will raise it again
        _log.debug("Compiling failed.", exc_info=True)
        return f"recording raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return program


def _read(tape: Tape, name: str, results: list[Any], arguments: int) -> Traced:
    script = tape.script(results)
    captured = tape.inputs[arguments:]
    if tape.obstacle:
        raise UncompilableError(tape.obstacle)
    if tape.changed_an_input:
        raise UncompilableError("the loss changes its data, or a tensor that it captured")
    if (tape.left_autograd or any(t.grad_fn for t in captured)) and _has_custom_backward(results):
        raise UncompilableError("the loss uses a custom autograd.Function, as sharded data does")
    with contextlib.suppress(TypeError, RuntimeError):
        if (known := _programs.get(script)) is None:
            calls = name, *(call[0] for call in script.calls)
            if _variants[calls] >= MAX_VARIANTS or len(_programs) >= MAX_LOSSES:
                raise UncompilableError(
                    "the loss keeps changing its shapes, or a number that should be a tensor"
                )
            _variants[calls] += 1
            known = _programs[script] = script, {}
        return Traced(*known, captured)
    raise UncompilableError("the loss passes torch something other than tensors and plain values")


def _has_custom_backward(results: list[Any]) -> bool:
    seen, pending = {None}, [result.grad_fn for result in results if result is not None]
    while pending:
        if isinstance(node := pending.pop(), BackwardCFunction):
            return True
        if node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return False


def _are_alike(first: Traced, second: Traced) -> bool:
    """Whether two traces agree. They differ if the loss keeps state between calls."""
    if first.programs is not second.programs:
        return False
    pairs = zip(first.captured, second.captured, strict=True)
    return all(a is b or torch.equal(a, b) for a, b in pairs)


def _static_trace(traced: Traced, given: Tensors) -> StaticTrace:
    index = {id(tensor): at for at, tensor in enumerate(given)}
    replaced = [(at, index[id(t)]) for at, t in enumerate(traced.captured) if id(t) in index]
    script, programs, kept, metrics = traced

    def on_batch(batch: Tensors) -> Traced:
        captured = kept.copy()
        for at, source in replaced:
            captured[at] = batch[source]
        return Traced(script, programs, captured, metrics)

    return on_batch if replaced else lambda batch: traced


def _require_all_read(traced: Graph, count: int) -> None:
    """Refuse a captured integer tensor that no recorded operation takes.

    torch has then read its values directly. The captured tensors are the last `count` arguments.
    """
    taken = {view.value for value in traced.values for view in value.operands}
    captured: list[Argument] = traced.stages[0].arguments[::-1][:count]
    if any(value.dtype == torch.int64 and value.size and value not in taken for value in captured):
        raise UncompilableError("torch reads sizes from a tensor, as for a packed sequence")


def _require_agreement(program: Program, recorded: list[Any], arguments: Sequence[Any]) -> None:
    """Refuse a program whose results differ from the recorded results.

    A result that is mostly rounding, such as a gradient at a solution, may differ by as much as it
    changes when the arguments are perturbed at the level of rounding.
    """
    examples = [result.arguments() for result in recorded[0] if isinstance(result, Later)]
    expected = [_tensors(results) for results in recorded]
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
