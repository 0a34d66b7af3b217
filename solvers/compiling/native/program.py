"""A graph as machine code, called with tensors and numbers."""

import ctypes
import functools
import itertools
import math
import struct
from collections.abc import Sequence
from importlib import resources
from typing import Any

import torch
from torch import Tensor

from solvers.compiling import graph
from solvers.compiling.graph import C_TYPES, Graph, View
from solvers.compiling.native import libraries, loops, memory
from solvers.compiling.native.steps import Access, Buffer, Loop, Lowering, Multiply, TorchStep
from solvers.traceable import Later

_DECLARATIONS = """
typedef union { void *at; double number; } Slot;
typedef struct { void *at; long down, across; } Matrix;
typedef void Product(Matrix, Matrix, Matrix, long, long, long, int);
Product *product_float, *product_double;
"""


class _Stage:
    """One stage of a program. Its C functions get a table of arguments, outputs and constants."""

    def __init__(self, stage: graph.Stage, constants: list[Tensor], first_number: int) -> None:
        self.tensors = [
            (at, (a.shape, a.dtype)) for at, a in enumerate(stage.arguments) if not a.is_number
        ]
        self.constants = constants
        self.results = [None if isinstance(o, View) else o for o in stage.outputs]
        self.later = [at for at, o in enumerate(stage.outputs) if isinstance(o, Later)]
        self.numbers = list(enumerate(stage.numbers, first_number))
        # `empty_like` is the quickest way to a new tensor. An expanded template takes no memory.
        self.templates = [
            (at, torch.empty((), dtype=view.value.dtype, device="cpu").expand(view.shape))
            for at, view in enumerate(stage.outputs)
            if isinstance(view, View) and at not in stage.numbers
        ]
        is_large = any(template.nbytes >= memory.LARGE for _, template in self.templates)
        self.make: Any = _large_like if is_large else torch.empty_like
        kinds = "".join("d" if argument.is_number else "P" for argument in stage.arguments)
        self.pack = struct.Struct(kinds + "P" * (len(self.templates) + len(constants))).pack
        self.addresses = [constant.data_ptr() for constant in constants]
        self.actions: list[Any] = []


class Program:
    def __init__(self, traced: Graph, threads: int) -> None:
        steps = Lowering(traced)
        constants = [value for value in steps.given if isinstance(value, graph.Constant)]
        self.slots: dict[Buffer, tuple[int, bool]] = {}
        self.stages = []
        numbers: list[Buffer] = []
        for index, stage in enumerate(traced.stages):
            own, outputs = [] if index else constants, steps.outputs[index]
            self.stages.append(_Stage(stage, [constant.tensor for constant in own], len(numbers)))
            numbers += [outputs.pop(at) for at in stage.numbers]
            given = [(steps.given.get(a), a.is_number) for a in stage.arguments]
            given += [(b, False) for b in (*outputs.values(), *map(steps.given.get, own))]
            self.slots |= {b: (at, is_number) for at, (b, is_number) in enumerate(given) if b}
        self.offsets, self.size = memory.place(steps.by_stage, self.slots, numbers)
        self._threads, self._functions = threads, dict[str, str]()
        self._products: set[str] = set()

        entries: list[str] = []
        for own_stage, own_steps in zip(self.stages, steps.by_stage, strict=True):
            for is_left, group in itertools.groupby(own_steps, lambda s: isinstance(s, TorchStep)):
                if is_left:
                    own_stage.actions += group
                    continue
                own_stage.actions.append(name := f"run{len(entries)}")
                body = "\n".join(map(self._statement, group))
                entries.append(f"void {name}(char *block, Slot *first, Slot *own) {{\n{body}\n}}")
        functions = [
            f"static __attribute__((noinline)) void {name}{text}"
            for text, name in self._functions.items()
        ]
        self.source = "\n".join([loops.PRELUDE, _DECLARATIONS, *functions, *entries])
        self._link(libraries.load(self.source, "-ffp-contract=off", threads=threads))

    def __call__(self, *arguments: Tensor | float) -> list[Any]:
        """Return the routine's results, with a function in place of each `Later`."""
        run = _Invocation(self, memory.borrow(self.size))
        results = run.stage(0, *arguments)
        for index, at in enumerate(self.stages[0].later, 1):
            results[at] = functools.partial(run.stage, index)
        return results

    def _link(self, library: ctypes.CDLL) -> None:
        for kind in self._products:
            address = ctypes.cast(_product(kind, self._threads > 1), ctypes.c_void_p).value
            ctypes.c_void_p.in_dll(library, f"product_{kind}").value = address
        for stage in self.stages:
            for at, action in enumerate(stage.actions):
                if isinstance(action, str):
                    stage.actions[at] = function = library[action]
                    function.argtypes = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p
                    function.restype = None

    def _statement(self, step: Any) -> str:
        if isinstance(step, Loop):
            text, operands = loops.function_for(step, self._threads)
            name = self._functions.setdefault(text, f"loop{len(self._functions)}")
            return f"{name}({', '.join(self._address(*operand) for operand in operands)});"
        assert isinstance(step, Multiply)
        *stack, rows, depth, columns = step.shape
        matrices = ", ".join(
            f"(Matrix){{{self._address(buffer, offset)} + i * {strides[0]}, "
            f"{strides[-2]}, {strides[-1]}}}"
            for buffer, strides, offset in (step.target, step.left, step.right)
        )
        self._products.add(kind := C_TYPES[step.target.buffer.dtype])
        return (
            f"for (long i = 0; i < {math.prod(stack)}; i++) "
            f"product_{kind}({matrices}, {rows}, {depth}, {columns}, {self._threads});"
        )

    def _address(self, buffer: Buffer, offset: int) -> str:
        if buffer in self.offsets:
            start = f"(block + {self.offsets[buffer]})"
        else:
            at, is_number = self.slots[buffer]
            slot = f"{'own' if buffer.stage else 'first'}[{at}]"
            start = f"&{slot}.number" if is_number else f"{slot}.at"
        return f"({C_TYPES[buffer.dtype]} *){start} + {offset}"


class _Invocation:
    """One call of a program. It holds the first stage's memory while later stages may run."""

    __slots__ = "_block", "_first", "_program", "_table"

    def __init__(self, program: Program, block: memory.Block) -> None:
        self._program, self._block = program, block

    def __del__(self, give_back: Any = memory.give_back) -> None:
        give_back(self._block)

    def stage(self, index: int, *arguments: Any) -> list[Any]:
        stage, block = self._program.stages[index], self._block
        held, slots, results = list(arguments), list(arguments), stage.results.copy()
        for at, form in stage.tensors:
            given = held[at]
            # C checks no shapes, and only the first stage's were matched to the program.
            if index and not (form == (given.shape, given.dtype) and given.is_cpu):
                given = held[at] = given.to("cpu", form[1]).reshape(form[0])
            if not given.is_contiguous():
                given = held[at] = given.contiguous()
            slots[at] = given.data_ptr()
        for at, template in stage.templates:
            results[at] = made = stage.make(template)
            held.append(made)
            slots.append(made.data_ptr())
        table = stage.pack(*slots, *stage.addresses)
        if not index:
            self._first, self._table = held + stage.constants, table
        for action in stage.actions:
            if type(action) is TorchStep:
                self._call_torch(action, held)
            else:
                action(block.address, self._table, table)
        for place, at in stage.numbers:
            results[at] = block.numbers[place]
        return results

    def _call_torch(self, step: TorchStep, own: list[Any]) -> None:
        def decode(given: Any) -> Any:
            if isinstance(given, View):
                return self._tensor(step.operands[given], given.shape, own)
            return [decode(item) for item in given] if isinstance(given, tuple) else given

        call = step.call
        with torch.enable_grad():  # otherwise some operations omit what a backward needs
            found = call.operation(
                *decode(call.arguments), **{name: decode(given) for name, given in call.keywords}
            )
        parts: Sequence[Tensor] = [found] if isinstance(found, Tensor) else found
        for at, access in step.results.items():
            self._tensor(access, call.results[at].shape, own).copy_(parts[at])

    def _tensor(self, access: Access, shape: graph.Shape, own: list[Any]) -> Tensor:
        buffer, program = access.buffer, self._program
        if buffer in program.slots:
            base = (own if buffer.stage else self._first)[program.slots[buffer][0]].detach()
            return base.as_strided(shape, access.strides, base.storage_offset() + access.offset)
        views = self._block.views
        if (view := views.get((access, shape))) is None:
            start = program.offsets[buffer] // buffer.dtype.itemsize + access.offset
            base = self._block.bytes.view(buffer.dtype)
            view = views[access, shape] = base.as_strided(shape, access.strides, start)
        return view


def _large_like(template: Tensor) -> Tensor:
    return memory.on_huge_pages(torch.empty_like(template))


@functools.cache
def _product(kind: str, is_parallel: bool) -> Any:
    source = resources.files(__package__).joinpath("product.c").read_text("utf-8")
    flags = f"-DT={kind}", "-ffp-contract=fast"
    return libraries.load(source, *flags, threads=1 + is_parallel).product
